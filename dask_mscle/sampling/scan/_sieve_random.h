/* NumPy's PCG64, with a copy of its state for each row of a block, so that it vectorises.
 * randomness.py says which stream a row's number comes from. */

/* a * b + c, modulo 2^128. */
INLINE Wide wide_step(Wide a, Wide b, Wide c) {
    const uint64_t a0 = (uint32_t)a.low, a1 = a.low >> 32, b0 = (uint32_t)b.low, b1 = b.low >> 32;
    const uint64_t lowest = a0 * b0, first = a1 * b0 + (lowest >> 32), second = a0 * b1 + (uint32_t)first;
    const uint64_t low = (second << 32 | (uint32_t)lowest) + c.low, carried = a1 * b1 + (first >> 32) + (second >> 32);
    return (Wide){carried + a.high * b.low + a.low * b.high + c.high + (low < c.low), low};
}

/* `words` has the state, the multiplier and the increment. A step of the stream is then a block's. */
INLINE void start_stream(Stream *stream, const uint64_t *words) {
    const Wide multiplier = {words[2], words[3]}, increment = {words[4], words[5]}, zero = {0, 0};
    Wide state = {words[0], words[1]};
    stream->multiplier = (Wide){0, 1}, stream->increment = zero;
    EACH {
        state = wide_step(state, multiplier, increment);
        stream->high[i] = state.high, stream->low[i] = state.low;
        stream->multiplier = wide_step(stream->multiplier, multiplier, zero);
        stream->increment = wide_step(stream->increment, multiplier, increment);
    }
}

/* The highest 53 bits over 2^53. AVX2 has no conversion for this, so the bits go into mantissas. */
INLINE double fraction_of(uint64_t bits) {
    const uint64_t one = 0x3ff0000000000000, most = bits >> 12 | one, last = -(bits >> 11 & 1) & (one - (53ull << 52));
    double above_one, rest;
    memcpy(&above_one, &most, 8), memcpy(&rest, &last, 8);
    return above_one - 1 + rest;
}

INLINE void draw_uniforms(Stream *restrict stream, double *restrict out) {
    const Wide multiplier = stream->multiplier, increment = stream->increment;
    EACH {
        const Wide state = {stream->high[i], stream->low[i]}, next = wide_step(state, multiplier, increment);
        const uint64_t mixed = state.high ^ state.low, turn = state.high >> 58;
        const uint64_t bits = mixed >> turn | mixed << (-turn & 63);
        out[i] = fraction_of(bits);
        stream->high[i] = next.high, stream->low[i] = next.low;
    }
}
