// The x86 intrinsics that the kernels use. Reading all of <immintrin.h> takes longer than compiling most kernels.
// Its parts are not meant to be included alone, so gpufk/backends/compiler.py tries again without FEW_HEADERS.
#pragma once

#ifdef FEW_HEADERS
#include <emmintrin.h>
#ifdef __AVX2__
#include <smmintrin.h>
#define _IMMINTRIN_H_INCLUDED  // GCC
#define __IMMINTRIN_H          // Clang
#include <avxintrin.h>
#include <avx2intrin.h>
#include <fmaintrin.h>
#endif
#ifdef __AVX512F__
#include <avx512fintrin.h>
#include <avx512dqintrin.h>
#endif
#else
#include <immintrin.h>
#endif
