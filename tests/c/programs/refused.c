/* Prints why it cannot have an orbit, and goes on unharmed. */
#include <errno.h>
#include <orbit.h>
#include <stdio.h>

int main(void) {
    for (int i = 0; i < 2; i++) {
        if (orbit_create("refused", NULL, NULL) || errno != ENOTSUP) return 1;
        puts(orbit_last_error());
    }
    return 0;
}
