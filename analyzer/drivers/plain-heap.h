/* Included before an example, this puts its data on the plain heap instead of in its areas. */
#include <orbit.h>
#include <stdlib.h>

#define orbit_alloc(area, size) ((void)(area), malloc(size))
#define orbit_calloc(area, count, size) ((void)(area), calloc(count, size))
#define orbit_free(area, pointer) ((void)(area), free(pointer))
