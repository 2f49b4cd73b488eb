// Allocation wrappers, and a list of anything.
#include "list.h"

#include <stdlib.h>
#include <string.h>

struct node {
    struct node *next;
    void *value;
};
struct list {
    struct node *head;
};

static size_t allocated;

static void *try_malloc(size_t size) { return malloc(size ? size : 1); }

void *xmalloc(size_t size) {
    void *block = try_malloc(size);
    if (!block) abort();
    allocated += size;
    return block;
}

char *xstrdup(const char *text) {
    size_t size = strlen(text) + 1;
    return memcpy(xmalloc(size), text, size);
}

struct list *list_new(void) {
    struct list *list = xmalloc(sizeof *list); // site: heap
    list->head = NULL;
    return list;
}

void list_push(struct list *list, void *value) {
    struct node *node = xmalloc(sizeof *node); // site: heap
    *node = (struct node){list->head, value};
    list->head = node;
}

long list_each(struct list *list, long (*visit)(void *value)) {
    long sum = 0;
    for (struct node *node = list->head; node; node = node->next) sum += visit(node->value);
    return sum;
}
