/* Replays the readings of a simulated run, and compares the commands with those of pmpc's Python.
   Each line of the file has the time, the inputs, and the command of each device in MW. */

#include <math.h>
#include <stdio.h>
#include <stdlib.h>

#include "{{ prefix }}.h"

#define DEVICES {{ devices | length }}
#define TOLERANCE {{ tolerance }} /* of the largest command */

int main(int count, char **arguments)
{
    FILE *file = count == 2 ? fopen(arguments[1], "r") : NULL;
    void *memory = malloc({{ prefix }}_memory_size());
    if (!file || !memory) {
        fputs("usage: replay vectors.txt\n", stderr);
        free(memory);
        return 2;
    }
    double row[1 + {{ prefix | upper }}_INPUTS + DEVICES], outputs[{{ prefix | upper }}_OUTPUTS];
    double peak = 0, worst = 0;
    long samples = 0;
    size_t filled = 0;
    {{ prefix }}_start(memory);
    while (fscanf(file, "%lf", &row[filled]) == 1) {
        if (++filled < sizeof row / sizeof *row) {
            continue;
        }
        {{ prefix }}_step(memory, row[0], row + 1, outputs);
        for (int at = 0; at < DEVICES; at++) {
            double expected = row[1 + {{ prefix | upper }}_INPUTS + at];
            double error = fabs(outputs[at] - expected);
            peak = fmax(peak, fabs(expected));
            worst = fmax(worst, error == error ? error : INFINITY);
        }
        filled = 0;
        samples++;
    }
    int agrees = feof(file) && filled == 0 && samples > 0 && worst <= TOLERANCE * peak + 1e-9;
    printf("%s: over %ld samples, the commands reach %.4g MW and differ by at most %.2g MW.\n",
           agrees ? "passed" : "FAILED", samples, peak, worst);
    fclose(file);
    free(memory);
    return !agrees;
}
