/* FMI 2.0 co-simulation around {{ prefix }}.h. A step from t to t + h takes each sample that falls in
   that span, with the inputs as they are at t. The outputs are then those of the last of them. */

#include <math.h>
#include <string.h>

#if defined(__GNUC__) && !defined(_WIN32)
#pragma GCC visibility push(hidden) /* so that the FMUs of several regions can be loaded at once */
#endif
#include "{{ prefix }}.c"
#if defined(__GNUC__) && !defined(_WIN32)
#pragma GCC visibility pop
#endif

#include "fmi2Functions.h"

#define GUID "{{ guid }}"
#define INPUTS {{ prefix | upper }}_INPUTS
#define REALS (INPUTS + {{ prefix | upper }}_OUTPUTS)
#define STEP_S {{ prefix | upper }}_STEP_S

typedef struct {
    double reals[REALS]; /* the inputs, and then the outputs */
    double next_s;       /* the time of the next sample, or NaN before the first */
    int status;
    Storage storage;
} State;

typedef struct {
    fmi2CallbackFreeMemory release;
    fmi2CallbackAllocateMemory allocate;
    State state;
} Instance;

static State *state_of(fmi2Component c) { return &((Instance *)c)->state; }

const char *fmi2GetTypesPlatform(void) { return fmi2TypesPlatform; }
const char *fmi2GetVersion(void) { return fmi2Version; }

fmi2Status fmi2Reset(fmi2Component c)
{
    State *state = state_of(c);
    for (int at = 0; at < REALS; at++) {
        state->reals[at] = at < INPUTS ? NAN : 0.0;
    }
    state->next_s = NAN;
    state->status = 0;
    {{ prefix }}_start(&state->storage);
    return fmi2OK;
}

fmi2Component fmi2Instantiate(fmi2String name, fmi2Type type, fmi2String guid, fmi2String resources,
                              const fmi2CallbackFunctions *functions, fmi2Boolean visible,
                              fmi2Boolean logging)
{
    (void)name, (void)resources, (void)visible, (void)logging;
    if (type != fmi2CoSimulation || !guid || strcmp(guid, GUID) != 0 || !functions ||
        !functions->allocateMemory || !functions->freeMemory) {
        return NULL;
    }
    Instance *own = functions->allocateMemory(1, sizeof *own);
    if (own) {
        own->allocate = functions->allocateMemory;
        own->release = functions->freeMemory;
        fmi2Reset(own);
    }
    return own;
}

void fmi2FreeInstance(fmi2Component c)
{
    if (c) {
        ((Instance *)c)->release(c);
    }
}

fmi2Status fmi2DoStep(fmi2Component c, fmi2Real time_s, fmi2Real span_s, fmi2Boolean is_final)
{
    (void)is_final;
    State *state = state_of(c);
    if (!is_finite(time_s) || !(span_s > 0 && span_s < 1e6 * STEP_S)) {
        return fmi2Error;
    }
    if (!(fabs(state->next_s - time_s) <= STEP_S) || fabs(state->next_s - time_s) < 1e-3 * STEP_S) {
        state->next_s = time_s;
    }
    int samples = (int)ceil((time_s + span_s - state->next_s) / STEP_S - 1e-3);
    for (int at = 0; at < samples; at++) {
        double *inputs = state->reals;
        state->status = {{ prefix }}_step(&state->storage, state->next_s, inputs, inputs + INPUTS);
        state->next_s += STEP_S;
    }
    return fmi2OK;
}

fmi2Status fmi2GetReal(fmi2Component c, const fmi2ValueReference at[], size_t count, fmi2Real to[])
{
    for (size_t i = 0; i < count; i++) {
        if (at[i] >= REALS) {
            return fmi2Error;
        }
        to[i] = state_of(c)->reals[at[i]];
    }
    return fmi2OK;
}

fmi2Status fmi2SetReal(fmi2Component c, const fmi2ValueReference at[], size_t count,
                       const fmi2Real from[])
{
    for (size_t i = 0; i < count; i++) {
        if (at[i] >= REALS) {
            return fmi2Error;
        }
        state_of(c)->reals[at[i]] = from[i];
    }
    return fmi2OK;
}

fmi2Status fmi2GetInteger(fmi2Component c, const fmi2ValueReference at[], size_t count,
                          fmi2Integer to[])
{
    for (size_t i = 0; i < count; i++) {
        if (at[i] != 0) {
            return fmi2Error;
        }
        to[i] = state_of(c)->status;
    }
    return fmi2OK;
}

fmi2Status fmi2GetFMUstate(fmi2Component c, fmi2FMUstate *saved)
{
    *saved = *saved ? *saved : ((Instance *)c)->allocate(1, sizeof(State));
    return *saved && memcpy(*saved, state_of(c), sizeof(State)) ? fmi2OK : fmi2Error;
}

fmi2Status fmi2SetFMUstate(fmi2Component c, fmi2FMUstate saved)
{
    return saved && memcpy(state_of(c), saved, sizeof(State)) ? fmi2OK : fmi2Error;
}

fmi2Status fmi2FreeFMUstate(fmi2Component c, fmi2FMUstate *saved)
{
    if (saved && *saved) {
        ((Instance *)c)->release(*saved);
        *saved = NULL;
    }
    return fmi2OK;
}

/* The rest of the standard's functions have nothing to do here, or ask for what this FMU lacks. */
{% for function, parameters, result in others %}

fmi2Status {{ function }}(fmi2Component c{% for kind in parameters %}, {{ kind }} p{{ loop.index }}{% endfor %})
{
    (void)c{% for kind in parameters %}, (void)p{{ loop.index }}{% endfor %};
    return {{ result }};
}
{% endfor %}
