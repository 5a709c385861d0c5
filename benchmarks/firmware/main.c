/* Replays test vectors through one region on the MPS2 AN500 board, whose core is a Cortex-M7.
   The emulator puts the vectors in the board's external RAM: their count, and then the rows. */

#include <math.h>
#include <stdint.h>

#include "pmpc.h"

#define REGISTER(address) (*(volatile uint32_t *)(address))
#define FPU_ACCESS REGISTER(0xE000ED88)
#define TICK_CONTROL REGISTER(0xE000E010)
#define TICK_RELOAD REGISTER(0xE000E014)
#define TICK_VALUE REGISTER(0xE000E018)
#define TICK_MASK 0xFFFFFFu
#define INSTRUCTIONS_PER_TICK 40 /* of the board's 25 MHz, at one instruction a nanosecond */
#define VECTORS ((const double *)0x60000000)
#define UNUSED 0xA5A5A5A5u

extern uint32_t stack_bottom[], stack_top[], flash_end[], data_start[], data_end[];

static void call_host(int operation, const void *argument)
{
    register int r0 __asm__("r0") = operation;
    register const void *r1 __asm__("r1") = argument;
    __asm__ volatile("bkpt 0xAB" : "+r"(r0) : "r"(r1) : "memory");
}

static void print(const char *name, uint32_t value)
{
    char text[13] = {0}, *first = text + 11;
    *first = '\n';
    do {
        *--first = (char)('0' + value % 10);
    } while (value /= 10);
    *--first = ' ';
    call_host(4, name);
    call_host(4, first);
}

static void stop(void)
{
    call_host(0x18, (const void *)0x20026);
}

__attribute__((noinline)) static void replay(void)
{
    void *memory = data_end;
    int samples = (int)VECTORS[0];
    double outputs[PMPC_OUTPUTS], peak = 0, error = 0, total = 0;
    uint32_t worst = 0;
    pmpc_start(memory);
    for (int sample = 0; sample < samples; sample++) {
        const double *row = VECTORS + 1 + sample * (1 + PMPC_INPUTS + DEVICES);
        uint32_t before = TICK_VALUE;
        pmpc_step(memory, row[0], row + 1, outputs);
        uint32_t ticks = ((before - TICK_VALUE) & TICK_MASK) + 1;
        worst = ticks > worst ? ticks : worst;
        total += ticks;
        for (int at = 0; at < DEVICES; at++) {
            double expected = row[1 + PMPC_INPUTS + at], apart = fabs(outputs[at] - expected);
            peak = fabs(expected) > peak ? fabs(expected) : peak;
            error = apart <= error ? error : apart == apart ? apart : INFINITY;
        }
    }
    uint32_t *used = stack_bottom;
    while (*used == UNUSED) {
        used++;
    }
    print("worst_instructions", worst * INSTRUCTIONS_PER_TICK);
    print("mean_instructions", (uint32_t)(total / samples * INSTRUCTIONS_PER_TICK));
    print("flash_bytes", (uint32_t)flash_end);
    print("memory_bytes", pmpc_memory_size() + 4 * (uint32_t)(data_end - data_start));
    print("stack_bytes", 4 * (uint32_t)(stack_top - used));
    print("error_ppb", error < peak ? (uint32_t)(1e9 * error / peak) : 1000000000);
}

void reset(void)
{
    FPU_ACCESS |= 0xFu << 20;
    __asm__ volatile("dsb\nisb");
    for (volatile uint32_t *word = stack_bottom; word < stack_top - 32; word++) {
        *word = UNUSED;
    }
    TICK_RELOAD = TICK_MASK;
    TICK_VALUE = 0;
    TICK_CONTROL = 5;
    replay();
    stop();
}

/* The stack, the reset, and the two faults, which end the run without figures. */
__attribute__((section(".vectors"), used)) static void (*const vectors[])(void) = {
    (void (*)(void))stack_top, reset, stop, stop};
