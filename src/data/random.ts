/** Scrambles 32 bits so that neighbouring inputs give unrelated outputs. `native/step/dropout.h` has the same function. */
export function mix32(value: number): number {
  let x = Math.imul(value ^ (value >>> 16), 0x85ebca6b);
  x = Math.imul(x ^ (x >>> 13), 0xc2b2ae35);
  return (x ^ (x >>> 16)) >>> 0;
}

/** The 32 random bits at position `counter` of the stream `seed`. */
export function randomBits(seed: number, counter: number): number {
  return mix32(mix32(counter + 0x9e3779b9) ^ seed);
}

/** An independent seed for a named purpose, such as `deriveSeed(seed, 'shuffle', epoch)`. */
export function deriveSeed(seed: number, ...labels: (string | number)[]): number {
  let state = mix32(seed);
  for (const character of labels.join('/')) state = randomBits(state, character.charCodeAt(0));
  return state;
}

/** A counter-based random stream: its whole state is a seed and the number of draws so far. */
export class Random {
  private readonly key: number;
  private counter = 0;

  constructor(seed: number) {
    this.key = mix32(seed);
  }

  /** A stream that gives the draws that this one has yet to give. */
  copy(): Random {
    return Object.assign(new Random(0), this);
  }

  /** 32 random bits, also usable as a seed. */
  bits(): number {
    return randomBits(this.key, this.counter++);
  }

  /** Uniform in [0, 1). */
  uniform(): number {
    return this.bits() / 2 ** 32;
  }

  /** Uniform among 0 … bound − 1. */
  below(bound: number): number {
    return Math.floor(this.uniform() * bound);
  }

  /** An index, with these probabilities. They sum to 1. */
  choose(probabilities: readonly number[]): number {
    let left = this.uniform();
    let index = 0;
    for (; index < probabilities.length - 1 && left >= probabilities[index]; index++) left -= probabilities[index];
    return index;
  }

  /** Standard normal, by the Box–Muller transform. */
  normal(): number {
    return Math.sqrt(-2 * Math.log(1 - this.uniform())) * Math.cos(2 * Math.PI * this.uniform());
  }

  /** The numbers 0 … count − 1 in random order. */
  permutation(count: number): Int32Array {
    const order = new Int32Array(count);
    for (let i = 0; i < count; i++) {
      const j = this.below(i + 1);
      order[i] = order[j];
      order[j] = i;
    }
    return order;
  }

  /** `count` different numbers below `bound` (all of them if there are fewer), in time that depends on `count` alone. */
  distinct(count: number, bound: number): Int32Array {
    const chosen = new Set<number>();
    for (let top = Math.max(0, bound - count); top < bound; top++) {
      const pick = this.below(top + 1);
      chosen.add(chosen.has(pick) ? top : pick);
    }
    return Int32Array.from(chosen);
  }
}
