/* Closes the loop in C alone, under hostile actions, and prints each step for export_table.py:
 * its cost, its status, the time, x and the input. The last line is the stack that was used. */
#define _POSIX_C_SOURCE 199309L
#include <math.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

#include "ubf.h"
#include "ubf_vectors.h"

#define EPISODE 250
#define PAINTED (2 * UBF_STACK_BYTES + 8192)

#ifdef __thumb__
/* Instructions: with -icount shift=0 each takes 1 ns, and the board's counter ticks every 40. */
#define REPEATS 1
static uint32_t now(void) { return 40 * *(volatile uint32_t *)0x40028018; }
#else
/* Nanoseconds. The least of several tries leaves out what other processes took. */
#define REPEATS 5
static uint32_t now(void) {
    struct timespec t;
    clock_gettime(CLOCK_MONOTONIC, &t);
    return (uint32_t)(t.tv_sec * 1000000000ull + t.tv_nsec);
}
#endif

/* Paints the stack below the caller, and returns how much of the last paint was gone. */
__attribute__((noinline)) static int repaint(void) {
    unsigned char stack[PAINTED];
    volatile unsigned char *at = stack;
    int intact = 0;
    __asm__ volatile("" : "=m"(stack));
    while (intact < PAINTED && at[intact] == 0xA5) intact++;
    for (int i = 0; i < PAINTED; i++) at[i] = 0xA5;
    return PAINTED - intact;
}

/* It is rounded as by a sensor, so that the filter has to check its plan again in every step. */
static void move(const ubf_state *s, double *x, const double *input) {
    if (HAS_MODEL) {
        for (int i = 0; i < UBF_STATES; i++) x[i] = (float)s->predicted[i];
    } else { /* the DoubleIntegrator of fragile.py */
        x[0] += 0.1 * (x[1] + 0.05 * input[0]);
        x[1] += 0.1 * input[0];
    }
}

int main(void) {
    static ubf_state s, before;
    double x[UBF_STATES], action[UBF_INPUTS], input[UBF_INPUTS];
    int stack = 0;
    for (int n = 0; n < STEPS; n++) {
        if (n % EPISODE == 0) {
            ubf_reset(&s);
            for (int i = 0; i < UBF_STATES; i++) x[i] = start_x[i];
        }
        if (n == 0 || rand() % (n / EPISODE % 2 ? 4 : 20) == 0)
            for (int i = 0; i < UBF_INPUTS; i++) action[i] = rand() % 2 ? lowest[i] : highest[i];
        uint32_t least = UINT32_MAX;
        int status = 0;
        before = s;
        repaint();
        for (int repeat = 0; repeat < REPEATS; repeat++) {
            s = before;
            uint32_t began = now();
            status = ubf_filter(&s, x, action, input);
            uint32_t cost = now() - began;
            least = cost < least ? cost : least;
        }
        int used = repaint();
        stack = n && used > stack ? used : stack; /* the first calls run the dynamic linker */
        printf("%lu %d %.17g", (unsigned long)least, status, before.time);
        for (int i = 0; i < UBF_STATES; i++) printf(" %.17g", x[i]);
        for (int i = 0; i < UBF_INPUTS; i++) printf(" %.17g", input[i]);
        puts("");
        move(&s, x, input);
    }
    printf("%d\n", stack);
    return 0;
}
