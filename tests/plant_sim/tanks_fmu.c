/* The quadruple tank as a co-simulation FMU, for FMI 2 or, with -DTHIRD, FMI 3.
   Its variables: four levels, two pumps, a leak from the first tank, and the gravity. */
#include <math.h>
#include <stdlib.h>
#include <string.h>

typedef struct { double v[8]; } Tanks;

static void slopes(const double *h, const double *v, double *out) {
    const double area[] = {28, 32}, outlet[] = {0.071, 0.057}, lower[] = {0.43, 0.34};
    const double flow[] = {3.14 * v[4], 3.29 * v[5]};
    for (int s = 0; s < 2; s++) {
        double below = outlet[s] * sqrt(2 * v[7] * h[2 * s]), above = outlet[s] * sqrt(2 * v[7] * h[2 * s + 1]);
        out[2 * s] = (lower[s] * flow[s] + above - below - (s ? 0 : v[6])) / area[s];
        out[2 * s + 1] = ((1 - lower[1 - s]) * flow[1 - s] - above) / area[s];
    }
}

/* One Runge-Kutta step, so the result depends on the communication step. */
static int advance(Tanks *t, double step) {
    const double reach[] = {0, 0.5, 0.5, 1}, weight[] = {1, 2, 2, 1};
    double k[4] = {0}, h[4], sum[4] = {0};
    for (int stage = 0; stage < 4; stage++) {
        for (int i = 0; i < 4; i++) h[i] = t->v[i] + reach[stage] * step * k[i];
        slopes(h, t->v, k);
        for (int i = 0; i < 4; i++) sum[i] += weight[stage] * k[i];
    }
    for (int i = 0; i < 4; i++) t->v[i] += step * sum[i] / 6;
    return 0;
}

static Tanks *copy(const void *from) { return memcpy(malloc(sizeof(Tanks)), from, sizeof(Tanks)); }
static const Tanks START = {{1, 1, 1, 1, 0, 0, 0, 981}};

#ifdef THIRD
#define NAME(second, third) fmi3##third
#else
#define NAME(second, third) fmi2##second
#endif

/* Arguments that are not needed are left off the end. */
void *NAME(Instantiate, InstantiateCoSimulation)(void) { return copy(&START); }
void NAME(FreeInstance, FreeInstance)(Tanks *t) { free(t); }
int NAME(DoStep, DoStep)(Tanks *t, double time, double step) { return advance(t, step); }
int NAME(GetReal, GetFloat64)(Tanks *t, const unsigned *at, size_t n, double *values) {
    while (n--) values[n] = t->v[at[n]];
    return 0;
}
int NAME(SetReal, SetFloat64)(Tanks *t, const unsigned *at, size_t n, const double *values) {
    while (n--) t->v[at[n]] = values[n];
    return 0;
}
int NAME(GetFMUstate, GetFMUState)(Tanks *t, Tanks **state) { *state = copy(t); return 0; }
int NAME(SetFMUstate, SetFMUState)(Tanks *t, Tanks *state) { *t = *state; return 0; }
int NAME(FreeFMUstate, FreeFMUState)(Tanks *t, Tanks **state) { free(*state); return 0; }
int NAME(SerializedFMUstateSize, SerializedFMUStateSize)(Tanks *t, Tanks *state, size_t *size) {
    *size = sizeof(Tanks);
    return 0;
}
int NAME(SerializeFMUstate, SerializeFMUState)(Tanks *t, Tanks *state, char *bytes) {
    memcpy(bytes, state, sizeof(Tanks));
    return 0;
}
int NAME(DeSerializeFMUstate, DeserializeFMUState)(Tanks *t, const char *bytes, size_t size, Tanks **state) {
    *state = copy(bytes);
    return 0;
}
