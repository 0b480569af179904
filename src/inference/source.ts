import * as tf from '../kernels/tf';
import type { Keys } from '../layers/pass';
import type { EncoderDecoderNetwork } from '../models/encoder-decoder';
import type { Tokens } from '../models/transformer';
import { Decoder } from './decoder';
import type { ContextPolicy } from './policy';

/** Decoding after an encoder. It runs once, and each decoder layer projects its states once. */
export function afterSources(network: EncoderDecoderNetwork, sources: readonly Tokens[]): ContextPolicy {
  return {
    open(_network, prompts, _maxTokens, hooks) {
      const decoder = new Decoder(
        network,
        prompts.map(() => 0),
      );
      let keys: Keys[] | undefined;
      return {
        read(tokens) {
          keys ??= tf.tidy(() =>
            network.keysOf(network.encode(sources, { hooks })).keys.map((layer) => ({ ...layer })),
          );
          return decoder.next(tokens, { source: { keys } });
        },
        dispose() {
          tf.dispose(keys?.map((layer) => ({ ...layer })));
          decoder.dispose();
        },
      };
    },
  };
}
