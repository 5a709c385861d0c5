/* Times each step of some test vectors on this computer. */

#define _POSIX_C_SOURCE 199309L
#include <time.h>

#include "pmpc.h"

void time_steps(void *memory, const double *rows, int count, int width, double *seconds)
{
    double outputs[PMPC_OUTPUTS];
    struct timespec from, to;
    pmpc_start(memory);
    for (int at = 0; at < count; at++, rows += width) {
        clock_gettime(CLOCK_MONOTONIC, &from);
        pmpc_step(memory, rows[0], rows + 1, outputs);
        clock_gettime(CLOCK_MONOTONIC, &to);
        seconds[at] = (double)(to.tv_sec - from.tv_sec) + 1e-9 * (double)(to.tv_nsec - from.tv_nsec);
    }
}
