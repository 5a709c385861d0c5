/* The board has no C library. These come from the compiler's own runtime. */
#include <stddef.h>
void *memcpy(void *, const void *, size_t), *memset(void *, int, size_t);
