// How idle lanes get their next paths. With ROWS, the tables have a row for each point of a sweep.
//
// The lanes of a Path structure stay in one row, so that they read its numbers as cheaply as those of a single point.
// The structure claims a run of indices, and moves on to another row only when all its lanes are idle.
#pragma once

struct Rows {
    const int* firsts;  // the index of each row's first path, and then the count of all
    int count, stride;  // `stride` leads from a number in the tables to that of the next row
    int claim;          // indices at a time. A GPU thread has one lane, and claims one
};

#if ROWS

INLINE bool has_claim(const Path& path) { return path.next < path.claimed; }

INLINE unsigned row_with(const Rows& rows, unsigned index) {
    int low = 0, high = rows.count;
    while (high - low > 1) {
        int middle = (low + high) / 2;
        (unsigned(rows.firsts[middle]) <= index ? low : high) = middle;
    }
    return low;
}

// Give idle lanes their indices, and say which got one. `some_wait` becomes false when the counter has no more.
INLINE Mask take_paths(const Rows& rows, Path& path, Mask idle, int* counter, int paths, bool& some_wait) {
    if (!has_claim(path)) {
        const int first = advance(counter, rows.claim);
        some_wait = first + rows.claim < paths;
        path.next = first;
        path.claimed = some_wait ? first + rows.claim : paths;
    }
    if (has_claim(path) && !any(!idle)) {
        path.row = row_with(rows, path.next);
        path.first_of_row = rows.firsts[path.row];
    }
    const unsigned end_of_row = rows.firsts[path.row + 1];
    const unsigned end = path.claimed < end_of_row ? path.claimed : end_of_row;
    int count;
    Word next = ranks_in(idle, count) + path.next;
    Mask fresh = idle & (next < end);
    if (path.next < end) path.next = path.next + count < end ? path.next + count : end;
    path.index = fresh ? next : path.index;
    return fresh;
}

#else

INLINE bool has_claim(const Path&) { return false; }

INLINE Mask take_paths(const Rows&, Path& path, Mask idle, int* counter, int paths, bool& some_wait) {
    Word next = take_numbers(idle, counter);
    Mask fresh = idle & (next < unsigned(paths));
    some_wait = !any(idle & !fresh);
    path.index = fresh ? next : path.index;
    return fresh;
}

#endif
