/* A module that reloading.c opens, built once for each VERSION. */
long setting = VERSION * 100L;

long task(void *arg, void *store) {
    (void)arg, (void)store;
    return setting + VERSION;
}
