// Complex numbers, laid out as NumPy's are.
#pragma once
#include "launch.h"

struct Complex {
    double real, imaginary;
};

INLINE Complex operator*(Complex a, Complex b) {
    return {a.real * b.real - a.imaginary * b.imaginary, a.real * b.imaginary + a.imaginary * b.real};
}
INLINE Complex operator*(double a, Complex b) { return {a * b.real, a * b.imaginary}; }
INLINE Complex operator+(Complex a, Complex b) { return {a.real + b.real, a.imaginary + b.imaginary}; }
INLINE Complex operator-(Complex a, Complex b) { return {a.real - b.real, a.imaginary - b.imaginary}; }
