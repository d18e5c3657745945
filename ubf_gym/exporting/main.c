/* Checks this build against steps that were recorded in Python. If the filter has a model, it then
 * closes the loop on that, under hostile actions and under the policy. It returns 0 if all is well.
 *
 *     cc -O2 main.c ubf.o -lm -o check && ./check
 */
#include <math.h>
#include <stdio.h>

#include "ubf.h"
#include "ubf_vectors.h"

/* Another libm, or a processor that fuses no multiplication, moves the last digits. */
#ifndef TOLERANCE
#define TOLERANCE 1e-6
#endif
#ifndef LOOP_STEPS
#define LOOP_STEPS 2000
#endif

static void begin(ubf_state *s) {
    ubf_reset(s);
    s->time = start_time;
    for (int i = 0; i < UBF_INPUTS; i++) s->input[i] = start_input[i];
}

/* The larger of `worst` and the largest relative difference. NaN equals only NaN. */
static double compare(double worst, const double *found, const double *recorded, int count) {
    for (int i = 0; i < count; i++) {
        if (isnan(found[i]) && isnan(recorded[i])) continue;
        double difference = fabs(found[i] - recorded[i]) / (1 + fabs(recorded[i]));
        if (!(difference <= worst)) worst = isnan(difference) ? INFINITY : difference;
    }
    return worst;
}

static int replay(ubf_state *s) {
    int count = (int)(sizeof steps / sizeof *steps), wrong = 0;
    double worst = 0;
    for (int n = 0; n < count; n++) {
        const struct step *step = &steps[n];
        double input[UBF_INPUTS];
        if (n % EPISODE_STEPS == 0) begin(s);
#if HAS_OBSERVE
        double observation[UBF_OBSERVATIONS];
        ubf_observe(s, step->x, observation);
        worst = compare(worst, observation, step->observation, UBF_OBSERVATIONS);
#endif
#if HAS_POLICY
        double action[UBF_INPUTS];
        ubf_policy(s, step->observation, action);
        worst = compare(worst, action, step->proposal, UBF_INPUTS);
#endif
        wrong += ubf_filter(s, step->x, step->action, input) != (int)step->status[0];
        worst = compare(worst, input, step->input, UBF_INPUTS);
    }
    printf("%d recorded steps: %d wrong statuses, largest difference %.1e\n", count, wrong, worst);
    return !wrong && worst <= TOLERANCE;
}

static double chance(unsigned long *seed) {
    *seed = (*seed * 1664525UL + 1013904223UL) & 0xffffffffUL;
    return (double)*seed / 4294967296.0;
}

/* A robot's loop, in which the model's prediction stands in for the sensors. */
static int drive(ubf_state *s, int by_policy) {
    double x[UBF_STATES], action[UBF_INPUTS], input[UBF_INPUTS];
    unsigned long seed = 1;
    long changed = 0;
    begin(s);
    for (int i = 0; i < UBF_STATES; i++) x[i] = start_x[i];
    for (long n = 0; n < LOOP_STEPS; n++) {
        if (n == 0 || chance(&seed) < 0.05)
            for (int i = 0; i < UBF_INPUTS; i++)
                action[i] = chance(&seed) < 0.5 ? lowest[i] : highest[i];
#if HAS_OBSERVE && HAS_POLICY
        if (by_policy) {
            double observation[UBF_OBSERVATIONS];
            ubf_observe(s, x, observation);
            ubf_policy(s, observation, action);
        }
#endif
        changed += ubf_filter(s, x, action, input) != UBF_PASSED;
        for (int i = 0; i < UBF_STATES; i++) x[i] = s->predicted[i];
    }
    int alarms = ubf_alarms(s);
    printf("%ld steps under %s: %ld changed, %s, alarms %d\n", (long)LOOP_STEPS,
           by_policy ? "the policy" : "hostile actions", changed,
           alarms & UBF_ALARM_VIOLATION ? "VIOLATED" : "no violation", alarms);
    return !alarms || !IS_SAFE_FOREVER;
}

int main(void) {
    static ubf_state s;
    int is_well = replay(&s);
    if (HAS_MODEL) is_well &= drive(&s, 0);
    if (HAS_OBSERVE && HAS_POLICY) is_well &= drive(&s, 1);
    puts(is_well ? "PASSED" : "FAILED");
    return !is_well;
}
