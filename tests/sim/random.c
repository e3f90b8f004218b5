/* The one source of chance in a run: SplitMix64, so that neighbouring seeds are unrelated. */
#include "world.h"

uint64_t random_bits(struct world *world)
{
    uint64_t bits = world->random_state += UINT64_C(0x9e3779b97f4a7c15);

    bits = (bits ^ bits >> 30) * UINT64_C(0xbf58476d1ce4e5b9);
    bits = (bits ^ bits >> 27) * UINT64_C(0x94d049bb133111eb);
    return bits ^ bits >> 31;
}

int random_int(struct world *world, int low, int high)
{
    return high <= low ? low : low + (int)(random_bits(world) % (unsigned)(high - low + 1));
}

usec_t random_time(struct world *world, usec_t longest)
{
    return random_bits(world) % (longest + 1);
}

bool random_chance(struct world *world, unsigned per_cent)
{
    return per_cent > 0 && random_bits(world) % 100 < per_cent;
}
