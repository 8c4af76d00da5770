// Runs a kernel for the program that started it. Reads the counts of slots, scratch bytes, blocks
// and arrays, then the slots, then each array as its slot, the offset of its first element, its
// size and its bytes. Writes the arrays back.
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

void ENTRY(const uint64_t *slots, void *scratch, uint64_t first, uint64_t end);

static void take(void *to, size_t bytes) {
    if (fread(to, 1, bytes, stdin) != bytes) exit(1);
}

int main(void) {
    struct { uint64_t slots, scratch, blocks, arrays; } counts;
    take(&counts, sizeof counts);
    uint64_t slots[counts.slots], sizes[counts.arrays + 1];
    char *arrays[counts.arrays + 1];
    take(slots, sizeof slots);
    for (uint64_t at = 0; at < counts.arrays; at++) {
        struct { uint64_t slot, offset, size; } array;
        take(&array, sizeof array);
        take(arrays[at] = aligned_alloc(256, array.size), sizes[at] = array.size);
        slots[array.slot] = (uint64_t)arrays[at] + array.offset;
    }
    // All ones is a NaN, so a read of scratch memory that was never written shows.
    void *scratch = memset(aligned_alloc(64, counts.scratch + 64), 0xFF, counts.scratch);
    ENTRY(slots, scratch, 0, counts.blocks / 3);
    ENTRY(slots, scratch, counts.blocks / 3, counts.blocks);
    for (uint64_t at = 0; at < counts.arrays; at++) {
        if (fwrite(arrays[at], 1, sizes[at], stdout) != sizes[at]) return 1;
    }
    return 0;
}
