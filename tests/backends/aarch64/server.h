// Serves launches: it reads a kernel's number, its blocks and its arguments, calls it, and writes the arguments back.
#ifndef __aarch64__
#error "this is not a compiler for aarch64"
#endif
#include <stdio.h>
#include <stdlib.h>

int main() {
    long long heading[3], sizes[64];
    void* given[64];
    while (fread(heading, sizeof(heading), 1, stdin)) {
        const int count = heading[2];
        fread(sizes, sizeof(*sizes), count, stdin);
        for (int n = 0; n < count; ++n) fread(given[n] = malloc(sizes[n]), 1, sizes[n], stdin);
        call(heading[0], heading[1], given);
        for (int n = 0; n < count; ++n) fwrite(given[n], 1, sizes[n], stdout), free(given[n]);
        fflush(stdout);
    }
}
