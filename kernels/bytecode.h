// Runs a routine on arrays, one instruction at a time, so that a new model needs no compiling. Only CPUs run it.
// gpufk/codegen/bytecode.py writes the instructions, and reads their names from this file.
using Scalar = double;
#include "functions.h"

constexpr int TILE = 64;  // lanes that take each instruction together. Their registers stay in the first cache
constexpr int REALS = TILE / LANES;

enum Operation {
    LOAD, STORE, NUMBER, ADD, SUBTRACT, MULTIPLY, DIVIDE, NEGATIVE, POWER, LESS, LESS_EQUAL, GREATER, GREATER_EQUAL,
    EQUAL, NOT_EQUAL, LOGICAL_AND, LOGICAL_OR, LOGICAL_NOT, WHERE, ABS, SIGN, COPYSIGN, SQRT, EXP, LOG, SIN, COS, TANH,
    RINT, MINIMUM, MAXIMUM, FMIN, FMAX,
};

struct Instruction {
    // Registers, but `a` of a LOAD and `result` of a STORE are rows, and `a` of a NUMBER is its index.
    int operation, result, a, b, c;
};

typedef Scalar Unaligned __attribute__((vector_size(VECTOR_BYTES), aligned(8), may_alias));
struct Register {
    Unaligned reals[REALS];
};

#define EACH(name, value)                                         \
    case name:                                                    \
        for (int n = 0; n < REALS; ++n) {                         \
            const Real a = as.reals[n], b = bs.reals[n], c = cs.reals[n]; \
            result.reals[n] = value;                              \
        }                                                         \
        break

INLINE void compute(int operation, const Register& as, const Register& bs, const Register& cs, Register& result) {
    using namespace fk;
    switch (operation) {
        EACH(ADD, a + b);
        EACH(SUBTRACT, a - b);
        EACH(MULTIPLY, a * b);
        EACH(DIVIDE, a / b);
        EACH(NEGATIVE, -a);
        EACH(POWER, power(a, b));
        EACH(LESS, indicator(a < b));
        EACH(LESS_EQUAL, indicator(a <= b));
        EACH(GREATER, indicator(a > b));
        EACH(GREATER_EQUAL, indicator(a >= b));
        EACH(EQUAL, indicator(a == b));
        EACH(NOT_EQUAL, indicator(a != b));
        EACH(LOGICAL_AND, a * b);
        EACH(LOGICAL_OR, larger(a, b));
        EACH(LOGICAL_NOT, 1 - a);
        EACH(WHERE, a != 0 ? b : c);
        EACH(ABS, fk::abs(a));
        EACH(SIGN, sign(a));
        EACH(COPYSIGN, fk::copysign(a, b));
        EACH(SQRT, fk::sqrt(a));
        EACH(EXP, fk::exp(a));
        EACH(LOG, fk::log(a));
        EACH(SIN, fk::sin(a));
        EACH(COS, fk::cos(a));
        EACH(TANH, fk::tanh(a));
        EACH(RINT, nearest_integer(a));
        EACH(MINIMUM, minimum(a, b));
        EACH(MAXIMUM, maximum(a, b));
        EACH(FMIN, smaller(a, b));
        EACH(FMAX, larger(a, b));
    }
}

// `in` and `out` are [row][lane], with whole tiles in each row. Blocks are tiles, and `work` has each one's registers.
KERNEL run_bytecode(int first, int last, int count, const int* code, const double* numbers, int tiles, int registers,
                    const double* in, double* work, double* out) {
    FOR_BLOCKS(tile) {
        Register* own = (Register*)work + (long long)first * registers;
        for (int n = 0; n < count; ++n) {
            const Instruction& step = ((const Instruction*)code)[n];
            if (step.operation == LOAD) {
                own[step.result] = ((const Register*)in)[step.a * tiles + tile];
            } else if (step.operation == STORE) {
                ((Register*)out)[step.result * tiles + tile] = own[step.a];
            } else if (step.operation == NUMBER) {
                for (int k = 0; k < REALS; ++k) own[step.result].reals[k] = splat(numbers[step.a]);
            } else {
                compute(step.operation, own[step.a], own[step.b], own[step.c], own[step.result]);
            }
        }
    }
}
