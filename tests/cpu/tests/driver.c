// Reads the number of blocks, the scratch bytes and three contiguous f32 matrices (rows, columns,
// elements), runs the kernel, and writes the last matrix.
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

void ENTRY(const uint64_t *slots, void *scratch, uint64_t first, uint64_t end);

int main(void) {
    uint64_t head[2], slots[21] = {0}, count = 0;
    float *data = NULL;
    if (fread(head, 8, 2, stdin) != 2) return 1;
    for (uint64_t *slot = slots; slot < slots + 15; slot += 5) {
        if (fread(slot + 1, 8, 2, stdin) != 2) return 1;
        count = slot[1] * slot[2];
        data = aligned_alloc(64, 4 * count + 64 - 4 * count % 64);
        if (fread(data, 4, count, stdin) != count) return 1;
        slot[0] = (uint64_t)data, slot[3] = slot[2], slot[4] = 1;
    }
    slots[15] = head[0], slots[16] = slots[17] = 1;
    // All ones is a NaN, so a read of scratch memory that was never written shows.
    void *scratch = memset(aligned_alloc(64, head[1] + 64), 0xFF, head[1]);
    ENTRY(slots, scratch, 0, head[0]);
    return fwrite(data, 4, count, stdout) != count;
}
