// What the path of an oscillator carries, and the settings of a run.
#pragma once
#include "path.h"

// The Gaussian part of the state: the load's filter, the displacement over a step, and the velocity.
constexpr int STATES = FILTERS + 2;
constexpr int NORMALS_PER_STEP = STATES + (ROUGH_PEAKS ? 2 : 0) + (ROUGH_SURFACES ? 2 : 0);
constexpr int FIRST_PEAK_NORMAL = STATES;

// Field for field the same as Settings in gpufk/montecarlo/oscillator/tables.py.
struct Settings {
    Scalar start_q, start_y, low, high, restitution;
    Scalar damping, stiffness, hardening;
    Scalar margin;         // how far the noise is taken to move the velocity, per root of time
    Scalar margin_root;    // the same for the position: (margin / sqrt 3) to the power 2/3
    Scalar load_margin;    // how much a filtered load is taken to change in a step
    Scalar turn;           // the largest product of a step and the force's local rate
    Scalar shortest_step, longest_elastic_step;
    Scalar longest_fit;    // the range of the polynomials that give a step's coefficients
    Scalar dt;
    Scalar filter_output[2], filter_spread[2];

    // Field for field the same as Switching.
    Scalar position_nudge, velocity_nudge;  // the least changes that rounding does not hide
    Scalar sigma;
    Scalar rough_step;      // the shortest that the noise's way through a bend of the force may call for
    Scalar held_step;       // the longest for a body that jitters on a surface
    Scalar held_tolerance;  // the relative error that its layer may have
    Scalar least_spring;    // the square of the fastest rate that is not the force's own
    Scalar floor[room_for(SWITCHES)];  // the step in which each switch is crossed
};

// What an expression may read.
struct State {
    Real q, y, delta, plastic, t, level;
    Real integral[room_for(INTEGRALS)];
};

struct Path : Account {
    Real q, y, filter[room_for(FILTERS)];
    Total delta;
};
