/* Runs equations that were given as text. Each instruction works on a row of several vectors, which
 * spreads the cost of decoding it.
 *
 * shape holds the number of instructions, then for each its operation, its target and three
 * operands, and last whether any reads the time. An operand is 4 row + bank, where the banks are
 * the state, the parameters, scratch and the tendency. Scratch starts with the time and the inputs.
 * enkfml/models/text/assemble.py writes these programs, and lists the operations in the same order.
 */
#include "simd/vector.h"

enum {
    OP_ADD,
    OP_SUBTRACT,
    OP_MULTIPLY,
    OP_DIVIDE,
    OP_ADD_PRODUCT,
    OP_SUBTRACT_PRODUCT,
    OP_NEGATE,
    OP_ABS,
    OP_SIGN,
    OP_MIN,
    OP_MAX,
    OP_SQRT,
    OP_SELECT,
    OP_POWER,
    OP_FUNCTIONS
};

static double cotangent(double x) { return 1 / tan(x); }

static double (*const functions[])(double) = {sin,  cos,  tan,  cotangent, asin, acos, atan,
                                              sinh, cosh, tanh, exp,       log,  log10};

static double apply(int operation, double x, double y)
{
    return operation == OP_POWER ? pow(x, y) : functions[operation - OP_FUNCTIONS](x);
}

/* Whether a row has one value in every lane, as what depends on the time alone has. */
TEMPLATE int is_uniform(ek_index width, const vec *row)
{
    vec apart = splat(0);
    for (ek_index k = 0; k < width; k++)
        apart += lane_abs(row[k] - LANE(row[0], 0));
    return lane_sum(apart) == 0;
}

/* Lane by lane. Neighbours that are the same, as nudged copies often are, share a call. */
static void call_library(int operation, ek_index members, ek_index lanes, const unaligned *first,
                         const unaligned *second, unaligned *result)
{
    double a = NAN, b = NAN, value = NAN;
    for (ek_index k = 0; k < lanes; k++) {
        const double x = LANE(first[k / EK_WIDTH], k % EK_WIDTH);
        const double y = LANE(second[k / EK_WIDTH], k % EK_WIDTH);
        if (k < members && (x != a || y != b))
            value = apply(operation, x, y);
        a = x, b = y;
        LANE(result[k / EK_WIDTH], k % EK_WIDTH) = value;
    }
}

TEMPLATE void run_instructions(const int32_t *shape, ek_index width, ek_index members,
                               vec *const bank[4])
{
#define ROW(operand) (bank[(operand) & 3] + ((operand) >> 2) * width)
#define EACH(value)                                                                                \
    for (ek_index k = 0; k < width; k++)                                                           \
        out[k] = (value);                                                                          \
    break
    const vec zero = splat(0), one = splat(1);
    for (const int32_t *code = shape + 1, *end = code + 5 * shape[0]; code < end; code += 5) {
        vec *out = ROW(code[1]);
        const vec *a = ROW(code[2]), *b = ROW(code[3]);
        switch (code[0]) {
        case OP_ADD:
            EACH(a[k] + b[k]);
        case OP_SUBTRACT:
            EACH(a[k] - b[k]);
        case OP_MULTIPLY:
            EACH(a[k] * b[k]);
        case OP_DIVIDE:
            EACH(a[k] / b[k]);
        case OP_ADD_PRODUCT: {
            const vec *c = ROW(code[4]);
            EACH(c[k] + a[k] * b[k]);
        }
        case OP_SUBTRACT_PRODUCT: {
            const vec *c = ROW(code[4]);
            EACH(c[k] - a[k] * b[k]);
        }
        case OP_NEGATE:
            EACH(-a[k]);
        case OP_ABS:
            EACH(lane_abs(a[k]));
        case OP_SIGN:
            EACH(if_above(a[k], zero, one, if_above(zero, a[k], -one, a[k])));
        case OP_MIN:
            EACH(if_above(a[k], b[k], b[k], a[k]));
        case OP_MAX:
            EACH(if_above(b[k], a[k], b[k], a[k]));
        case OP_SQRT:
            EACH(lane_sqrt(a[k]));
        case OP_SELECT: {
            const vec *c = ROW(code[4]);
            EACH(if_above(a[k], zero, b[k], c[k]));
        }
        default:
            if (is_uniform(width, a) && (a == b || is_uniform(width, b))) {
                const vec same = splat(apply(code[0], LANE(a[0], 0), LANE(b[0], 0)));
                EACH(same);
            }
            call_library(code[0], members, width * EK_WIDTH, (const unaligned *)a,
                         (const unaligned *)b, (unaligned *)out);
        }
    }
#undef EACH
#undef ROW
}

static void expression(const int32_t *shape, ek_index width, ek_index members, vec *const bank[4])
{
    /* Constant widths unroll completely. */
#define WIDTH(constant)                                                                            \
    case constant:                                                                                 \
        run_instructions(shape, constant, members, bank);                                          \
        return
    switch (width) {
        WIDTH(1);
        WIDTH(2);
        WIDTH(3);
        WIDTH(4);
        WIDTH(5);
        WIDTH(6);
    }
#undef WIDTH
    run_instructions(shape, width, members, bank);
}
