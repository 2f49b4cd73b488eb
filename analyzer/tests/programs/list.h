#include <stddef.h>

struct list;
void *xmalloc(size_t size);
char *xstrdup(const char *text);
struct list *list_new(void);
void list_push(struct list *list, void *value);
long list_each(struct list *list, long (*visit)(void *value));
