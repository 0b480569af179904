/**
 * Star Attention ("Star Attention: Efficient LLM Inference over Long Sequences", 2024).
 *
 * Phase 1 cuts the context into blocks and runs the whole model on each, behind an anchor, caching the block alone on
 * its host. In phase 2 the query and every new token attend to each host's cache, and the results are merged by their
 * log-sum-exps. For blocks of b, phase 1 takes time that grows as length · b.
 *
 * hosts.ts does just that. One process gets the same results sooner from single-pass.ts, and
 * src/layers/attention/star/index.ts has the pattern as a layer that can be trained.
 */

import { Hash } from '../../data/hash';
import * as tf from '../../kernels/tf';
import type { TokenNetwork } from '../../models/language';
import { requireAgreement, world } from '../../training/ranks/world';
import { Pace } from '../pace';
import { defineContext, type Reader } from '../policy';
import { refusal, requireDense, requirePositions } from '../requirements';
import { longestHeld, sliding } from '../sliding';
import { StarSequence } from './hosts';
import { needsHosts, type StarOptions, starEntries, triangle } from './options';
import { StarBatch } from './single-pass';

export type { StarContextOptions } from './options';

/** A cache is set aside for this many new tokens at most, and grows if generation gets further. */
const reservedTokens = 2048;

function check({ body }: TokenNetwork, options: StarOptions, longest: number): void {
  const fail = refusal('star');
  const { blocks, blockSize, anchorSize = 0, anchorToken } = options;
  requireDense('star', body.config);
  if (blocks && blockSize) fail('give "blocks" or "blockSize", not both');
  if (blockSize && anchorSize > blockSize)
    fail(`"anchorSize" must be at most "blockSize" (${blockSize}), but got ${anchorSize}`);
  if (anchorToken >= body.vocabularySize)
    fail(`"anchorToken" must be an id from 0 to ${body.vocabularySize - 1}, but got ${anchorToken}`);
  requirePositions('star', body.config, longest);
  if (world().size > 1 && tf.getBackend() === 'webgpu')
    fail("ranks exchange values within a pass, when webgpu cannot be read. Use the backend 'native'");
}

/** The sequences take turns, each with its own hosts. */
function onHosts(network: TokenNetwork, options: StarOptions): Reader & { pairs: number[] } {
  const size = network.body.vocabularySize;
  const sequences: StarSequence[] = [];
  return {
    get pairs() {
      return sequences.map(({ pairs }) => pairs);
    },
    async read(tokens, pace = new Pace()) {
      const logits = new Float32Array(tokens.length * size);
      const total = tokens.reduce((sum, { length }) => sum + length, 0);
      let done = 0;
      for (const [i, some] of tokens.entries()) {
        if (i === sequences.length) {
          sequences.push(new StarSequence(network, options));
          logits.set(await sequences[i].readPrompt(some, pace.part(done, done + some.length, total)), i * size);
        } else if (some.length > 0) logits.set(await sequences[i].next(some), i * size);
        done += some.length;
      }
      return logits;
    },
    dispose() {
      for (const sequence of sequences) sequence.dispose();
    },
  };
}

export const starContext = defineContext({
  options: starEntries,
  create: (options) => ({
    open(network, prompts, maxTokens, hooks) {
      const { maxLength } = network.body.config;
      const longest = prompts.reduce((most, { length }) => Math.max(most, length), 0);
      check(network, options, longest);
      if (world().size > 1) {
        const hash = prompts.reduce((all, prompt) => all.words(prompt), new Hash());
        requireAgreement('Star Attention', { prompts: hash.hex(), options: [options, maxTokens] });
      }
      const room = Math.min(reservedTokens, longestHeld(maxLength, longest, maxTokens) - longest);
      let reported = false;
      return sliding(maxLength, prompts, () => {
        const reader = needsHosts(options) ? onHosts(network, options) : new StarBatch(network, options, room);
        return {
          world: world(),
          async read(tokens, pace) {
            const logits = await reader.read(tokens, pace);
            if (!reported) {
              const all = tokens.map(({ length }) => triangle(length));
              tf.tidy(() => hooks?.pairs?.(0, tf.tensor1d(reader.pairs), tf.tensor1d(all)));
            }
            reported = true;
            return logits;
          },
          dispose: () => reader.dispose(),
        };
      });
    },
  }),
});
