/* Wild arguments, in memory that ends at a forbidden page: sanitizers cannot see into ubf.o. */
#define _DEFAULT_SOURCE
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

#include "ubf.h"

static void *fenced(size_t size, int at_the_end) {
    size_t page = (size_t)sysconf(_SC_PAGESIZE), inner = (size + page - 1) / page * page;
    char *all = mmap(NULL, inner + 2 * page, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (all == MAP_FAILED || mprotect(all + page, inner, PROT_READ | PROT_WRITE)) abort();
    return all + page + (at_the_end ? inner - size : 0);
}

static void fill(double *numbers, int count, int one_in) {
    const double wild[] = {NAN, INFINITY, -INFINITY, 1e308, -1e308, 1e-320, 3e19, -7};
    for (int i = 0; i < count; i++)
        numbers[i] = rand() % one_in ? rand() / (double)RAND_MAX - 0.5 : wild[rand() % 8];
}

int main(void) {
    for (int side = 0; side < 2; side++) {
        ubf_state *s = fenced(sizeof *s, side);
        double *x = fenced(8 * UBF_STATES, side), *seen = fenced(8 * UBF_OBSERVATIONS, side);
        double *action = fenced(8 * UBF_INPUTS, side), *input = fenced(8 * UBF_INPUTS, side);
        for (int n = 0; n < 3000; n++) {
            if (n % 100 == 0) fill((double *)s, sizeof *s / 8, 2); /* never reset */
            if (n % 20 == 1) ubf_reset(s);
            if (n % 50 == 7) fill(s->params, UBF_PARAMS, 2);
            if (n % 50 == 9) fill(s->input, UBF_INPUTS, 2);
            if (n % 50 == 11) fill(&s->time, 1, 2);
            fill(x, UBF_STATES, 6);
            fill(seen, UBF_OBSERVATIONS, 6);
            ubf_policy(s, seen, action);
            if (n % 2) fill(action, UBF_INPUTS, 3);
            int status = ubf_filter(s, x, action, input);
            if (status < 0 || status > 3 || (n % 100 == 0 && status != UBF_UNCERTIFIED)) return 1;
            for (int i = 0; i < UBF_INPUTS; i++)
                if (!isfinite(input[i])) return 2;
        }
    }
    puts("PASSED");
    return 0;
}
