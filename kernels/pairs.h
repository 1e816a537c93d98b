// Complex numbers in SIMD lanes.
#pragma once
#include "functions.h"

struct Pair {
    Real real, imaginary;
};
INLINE Pair operator+(Pair a, Pair b) { return {a.real + b.real, a.imaginary + b.imaginary}; }
INLINE Pair operator+(Pair a, Scalar b) { return {a.real + b, a.imaginary}; }
INLINE Pair operator*(Pair a, Real b) { return {a.real * b, a.imaginary * b}; }
INLINE Pair operator*(Pair a, Pair b) {
    return {a.real * b.real - a.imaginary * b.imaginary, a.real * b.imaginary + a.imaginary * b.real};
}
