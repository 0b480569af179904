import type { Hooks } from '../layers/pass';
import type { TokenNetwork } from '../models/language';
import { type ContextPolicy, type FullReader, fullContext, type Reader } from './policy';

/**
 * Plain decoding of one sequence whose cache outlives each generation. A prompt is read only from where it parts with
 * what was read before, since a template may rewrite earlier turns, and text may come back as other tokens.
 */
export class Conversation implements ContextPolicy {
  private reader?: FullReader;
  /** The tokens that the reader has been given. */
  private held: number[] = [];
  private hooks?: Hooks;
  private cacheBits?: number;

  open(network: TokenNetwork, prompts: readonly (readonly number[])[], maxTokens: number, hooks?: Hooks): Reader {
    const [prompt] = prompts;
    if (network.cacheBits !== this.cacheBits) this.dispose();
    this.cacheBits = network.cacheBits;
    this.rewind(prompt, network.body.config.maxLength);
    this.hooks = hooks;
    this.reader ??= fullContext().open(network, prompts, maxTokens, { pairs: (...all) => this.hooks?.pairs?.(...all) });
    const { reader } = this;
    let known = this.held.length;
    const reading = async (tokens: readonly number[], read: (fresh: number[][]) => Promise<Float32Array>) => {
      const fresh = tokens.slice(known);
      known = 0;
      for (const id of fresh) this.held.push(id);
      try {
        return await read([fresh]);
      } catch (error) {
        this.dispose(); // some layers have these tokens, and others do not
        throw error;
      }
    };
    return {
      read: ([tokens], pace) => reading(tokens, (fresh) => reader.read(fresh, pace)),
      rollback: {
        room: reader.rollback.room,
        readEach: ([tokens]) => reading(tokens, reader.rollback.readEach),
        forget: ([count]) => {
          this.held.length -= count;
          reader.rollback.forget([count]);
        },
      },
      dispose() {},
    };
  }

  dispose(): void {
    this.reader?.dispose();
    this.reader = undefined;
    this.held = [];
  }

  /** Keeps what is held of the prompt, short of its last token, whose logits are needed. */
  private rewind(prompt: readonly number[], maxLength: number): void {
    const { reader, held } = this;
    let common = 0;
    while (common < prompt.length - 1 && prompt[common] === held[common]) common++;
    // Past maxLength the reader has slid, or would slide away from the start of this prompt.
    const usable = common > 0 && Math.max(held.length, prompt.length) <= maxLength;
    if (!reader || !usable || (common < held.length && !reader.canForget())) this.dispose();
    else if (common < held.length) reader.rollback.forget([held.splice(common).length]);
  }
}
