/* Gives a region seeded readings, first sane and then wild, and checks what it answers.
   It includes the source, so that every index is checked and the iterations can be counted. */

#include <float.h>
#include <stdio.h>
#include <stdlib.h>

static int checked(int index, int bound)
{
    if (index < 0 || index >= bound) {
        abort();
    }
    return index;
}

#define CHECKED(index, bound) checked(index, bound)
#include "pmpc.c"

static uint64_t state = 1;

static double uniform(void)
{
    state = state * 6364136223846793005u + 1442695040888963407u;
    return (double)(state >> 11) / 9007199254740992.0;
}

static double wild(double sane)
{
    const double kinds[] = {NAN, INFINITY, -INFINITY, DBL_MAX, -DBL_MAX, DBL_MIN, 0, -sane};
    double draw = uniform();
    return draw < 0.3   ? kinds[(int)(8 * uniform())]
           : draw < 0.5 ? sane + (uniform() - 0.5) * pow(10, 300 * uniform())
                        : sane + (uniform() - 0.5) * pow(10, 6 * uniform() - 3);
}

int main(int count, char **arguments)
{
    enum { WIDTH = 1 + PMPC_INPUTS + DEVICES, MOST = 2000 };
    static double rows[MOST][WIDTH];
    FILE *file = fopen(arguments[count - 1], "r");
    int read = 0, statuses = 0, iterations = 0;
    while (read < MOST * WIDTH && fscanf(file, "%lf", &rows[read / WIDTH][read % WIDTH]) == 1) {
        read++;
    }
    fclose(file);
    Storage *memory = malloc(pmpc_memory_size());
    double largest = 0, outputs[PMPC_OUTPUTS];
    for (int run = 0; run < 24; run++) {
        double often = pow(10, -(run % 4)), first = run % 3 * read / WIDTH / 3;
        pmpc_start(memory);
        for (int at = 0; at < read / WIDTH; at++) {
            double row[WIDTH];
            for (int i = 0; i < WIDTH; i++) {
                bool is_wild = at >= first && uniform() < often && (i > 0 || run >= 12);
                row[i] = is_wild ? wild(rows[at][i]) : rows[at][i];
            }
            statuses |= pmpc_step(memory, row[0], row + 1, outputs);
            iterations = max_int(iterations, ITERATIONS);
            for (int i = 0; i < DEVICES; i++) {
                largest = is_nan(outputs[i]) ? INFINITY : max_real(largest, fabs(outputs[i]));
            }
        }
    }
    printf("%.17g %d %d\n", largest, statuses, iterations);
    free(memory);
    return 0;
}
