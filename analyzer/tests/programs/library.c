// A library: nothing here calls these functions.
#include <stdlib.h>
#include <string.h>

struct table { char *name; };
struct cursor { char *name; };

struct table *table_open(void) { return calloc(1, sizeof(struct table)); } // site: heap
void table_rename(struct table *table, const char *name) { table->name = strdup(name); } // site: heap
struct cursor *cursor_open(void) { return calloc(1, sizeof(struct cursor)); }
void cursor_rename(struct cursor *cursor, const char *name) { cursor->name = strdup(name); }

size_t task(void *table) { return strlen(((struct table *)table)->name); }
