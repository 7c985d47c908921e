"""The text of an exported C header, for `string.Template`."""

FILE = """\
/* $name: switching $kind feedback, written by psas-control $version. C99, no heap.
 *
 *     ${name}_state state;
 *     ${name}_init(&state);
 *
 * Then every ${name}_DT: measure, call the step, apply u and hold it.
 *
 *     ${name}_step(&state, measurement, u);
 *
$signals
 */
#ifndef $guard
#define $guard

$body
#endif
"""

BODY = """\
#define ${name}_DT $dt
#define ${name}_MEASUREMENTS $measurements
#define ${name}_INPUTS $inputs

typedef $real ${name}_real;

${shared}typedef struct {
    int mode; /* The last mode, or -1 before the first. */
    $real u[$inputs]; /* The last command. */
$fields} ${name}_state;

static inline void ${name}_init(${name}_state *state)
{
    state->mode = -1;
    for (int i = 0; i < $inputs; ++i) state->u[i] = 0;
$reset}

static inline $real ${name}_dot(const $real *row, const $real *x, int size)
{
    $real total = 0;
    for (int j = 0; j < size; ++j) total += row[j] * x[j];
    return total;
}

/* Options such as -ffast-math let the compiler remove this test. */
static inline int ${name}_finite($real value)
{
    return value >= -$largest && value <= $largest;
}

$feedback
$functions/* Sets u and returns the mode. $failure */
static inline int ${name}_step(${name}_state *state, const $real *measurement, $real *u)
{
$before_command    const int mode = ${name}_command(state, $read);
$after_command    for (int i = 0; i < $inputs; ++i) u[i] = state->u[i];
    return $result;
}
"""

SURFACE = """\
    (void)last;
    return ${name}_dot(normal, x, $states) > offset;"""

HYSTERESIS = """\
    const $real level = ${name}_dot(normal, x, $states);
    return last >= 0 && low < level && level < high ? last : level > offset;"""

REGIONS = """\
    (void)last;
    for (int mode = 0; mode < $modes; ++mode) {
        int face = first[mode];
        while (face < first[mode + 1] && ${name}_dot(normal[face], x, $states) <= bound[face]) {
            ++face;
        }
        if (face == first[mode + 1]) return mode;
    }
    return -1;"""

FEEDBACK = """\
static inline int ${name}_mode(const $real *x, int last)
{
$choice
}

/* u = gain[mode] x + bias[mode]: the opposite sign to pole placement's u = -K x. */
static inline int ${name}_command(${name}_state *state, const $real *x)
{
$gains
    const int mode = ${name}_mode(x, state->mode);
    $real u[$inputs];
    if (mode < 0) return -1;
    for (int i = 0; i < $inputs; ++i) {
        u[i] = ${name}_dot(gain[mode][i], x, $states) + bias[mode][i];
        if (!${name}_finite(u[i])) return -1;
    }
$limits    for (int i = 0; i < $inputs; ++i) state->u[i] = u[i];
    state->mode = mode;
    return mode;
}
"""

STATE_FEEDBACK = {
    "feedback": FEEDBACK,
    "kind": "state",
    "read": "measurement",
    "result": "mode",
    "failure": "If the measurement is not finite or lies in no region,\n"
    " * repeats the last u and returns -1.",
}
