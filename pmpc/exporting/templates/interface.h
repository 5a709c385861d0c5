/* The controller of region {{ region }} of '{{ name }}', exported by pmpc {{ version }}.
   README.md says how to call it, and signals.csv lists the inputs and the outputs. */

#ifndef {{ prefix | upper }}_H
#define {{ prefix | upper }}_H

#include <stddef.h>

#define {{ prefix | upper }}_INPUTS {{ inputs | length }}
#define {{ prefix | upper }}_OUTPUTS {{ outputs | length }}
#define {{ prefix | upper }}_STEP_S {{ step_s }}

/* The status of a step is 0, or the sum of those of these that apply. */
{% for status in statuses %}
#define {{ prefix | upper }}_{{ status.name }} {{ status.value }}
{% endfor %}

#ifdef __cplusplus
extern "C" {
#endif

/* The bytes that one controller needs, aligned as for a double. They may be copied or moved
   between two steps. */
size_t {{ prefix }}_memory_size(void);

/* Start a run. */
void {{ prefix }}_start(void *memory);

/* Take the readings of one sample, and give the commands to hold until the next. */
int {{ prefix }}_step(void *memory, double time_s, const double *inputs, double *outputs);

#ifdef __cplusplus
}
#endif

#endif
