/* Preloaded, this makes glibc seem to differ in one way. */
#include <signal.h>
#include <stddef.h>
#include <stdio.h>

#if defined(VERSION)
const char *gnu_get_libc_version(void) { return VERSION; }
#elif defined(THREAD_LOCALS)
void _dl_get_tls_static_info(size_t *size, size_t *alignment) { *size = *alignment = 64; }
#elif defined(LOCKS)
void flockfile(FILE *file) { (void)file; }
void funlockfile(FILE *file) { (void)file; }
#elif defined(SIGNAL)
int sigismember(const sigset_t *set, int signal) { return (void)set, signal > 0; }
#endif
