/* The three functions of {{ prefix }}.h. The step itself is run_step, in {{ prefix }}_step.h. */

#include "{{ prefix }}.h"

#include "{{ prefix }}_runtime.h"
#include "{{ prefix }}_step.h"
#include "{{ prefix }}_design.h"

/* Fill the records in for a design. The room of one that is new starts empty. */
static void use_design(Storage *own, int design, bool is_new)
{
    if (is_new) {
        memset(&own->room, 0, sizeof own->room);
    }
    bind_common(own);
    switch (design) {
{% for design in range(designs) %}
    case {{ design }}:
        bind_{{ design }}(own);
        if (is_new) {
            start_{{ design }}(own);
        }
        break;
{% endfor %}
    }
    own->home = own;
    own->design = design;
}

size_t {{ prefix }}_memory_size(void)
{
    return sizeof(Storage);
}

void {{ prefix }}_start(void *memory)
{
    Storage *own = memory;
    memset(own, 0, sizeof *own);
    start_run(own);
    use_design(own, 0, true);
}

int {{ prefix }}_step(void *memory, double time_s, const double *inputs, double *outputs)
{
    Storage *own = memory;
    int wanted = own->cabinet.region.memory.timing.wanted;
    if (own->home != own || own->design != wanted) {
        use_design(own, wanted, own->design != wanted);
    }
    Vector given = {(double *)inputs, {{ prefix | upper }}_INPUTS};
    return run_step(&own->cabinet, time_s, given, (Vector){outputs, {{ prefix | upper }}_OUTPUTS});
}
