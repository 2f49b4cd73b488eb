// A node that keeps a pointer after its key's bytes, as radix trees do.
#include <stdlib.h>
#include <string.h>

struct node {
    unsigned length;
    char bytes[];
};

static char *slot(struct node *node) { return (char *)node + node->length - sizeof(long *); }

long task(struct node *node) {
    long *value;
    memcpy(&value, slot(node), sizeof value);
    return *value;
}

int main(int argc, char **argv) {
    size_t length = sizeof(struct node) + strlen(argv[argc - 1]) + sizeof(long *);
    struct node *node = malloc(length);     // site: heap
    long *value = calloc(1, sizeof(long)); // site: heap
    node->length = (unsigned)length;
    memcpy(slot(node), &value, sizeof value);
    return (int)task(node);
}
