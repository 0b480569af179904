/**
 * Star Attention in one cache. The anchor's states are the same on all of the paper's hosts, so it is read once, as
 * the start of the first block. The query and later tokens then cost what they do in plain decoding.
 */
import type { TokenNetwork } from '../../models/language';
import { DecodingCache } from '../cache';
import { Decoder } from '../decoder';
import { Pace } from '../pace';
import { blocksOf, type StarOptions, triangle } from './options';

type Tokens = readonly (readonly number[])[];

const countOf = (tokens: Tokens) => tokens.reduce((sum, { length }) => sum + length, 0);

export class StarBatch {
  /** By sequence: the query-key pairs that its prompt took in each head. */
  pairs: number[] = [];
  private decoder?: Decoder;

  /** @param room The slots to set aside for new tokens. */
  constructor(
    private readonly network: TokenNetwork,
    private readonly options: StarOptions,
    private readonly room: number,
  ) {}

  read(tokens: Tokens, pace?: Pace): Promise<Float32Array> {
    return this.decoder?.next(tokens) ?? this.readPrompts(tokens, pace ?? new Pace());
  }

  dispose(): void {
    this.decoder?.dispose();
  }

  private async readPrompts(prompts: Tokens, pace: Pace): Promise<Float32Array> {
    const { network, options } = this;
    const cuts = prompts.map(({ length }) => {
      const end = Math.max(0, length - options.queryLength);
      const blocks = blocksOf(options, end, network.body.config.maxLength);
      // A context of one block is read with its query, as dense attention would.
      return { ...blocks, end: blocks.count > 1 ? end : 0 };
    });
    const rounds: Tokens[] = [];
    for (let round = 0; cuts.some(({ blockSize, end }) => round * blockSize < end); round++)
      rounds.push(cuts.map(({ blockSize: b, end }, i) => prompts[i].slice(round * b, Math.min(end, (round + 1) * b))));
    const queries = prompts.map((prompt, i) => prompt.slice(cuts[i].end));
    const slots = [...rounds, queries].reduce((sum, some) => sum + Math.max(...some.map(({ length }) => length)), 0);
    const decoder = new Decoder(network, new Array(prompts.length).fill(0), new DecodingCache(slots + this.room));
    this.decoder = decoder;
    const move = (moved: (position: number, sequence: number) => number) => {
      for (const layer of decoder.cache.slots.values()) layer.shift(moved);
    };

    this.pairs = prompts.map(({ length }, i) => triangle(length) - triangle(cuts[i].end));
    const total = countOf(prompts);
    let done = 0;
    for (const [round, blocks] of rounds.entries()) {
      (await decoder.read(blocks, {}, pace.part(done, done + countOf(blocks), total))).dispose();
      done += countOf(blocks);
      for (const [i, { length }] of blocks.entries())
        this.pairs[i] += triangle(length) + (round > 0 ? length * cuts[i].anchorSize : 0);
      // Causal attention skips what lies ahead, so a block that is done waits there. Its keys do not turn.
      move((position, i) => (position >= cuts[i].anchorSize && position < slots ? position + slots : position));
    }
    move((position) => position % slots);
    const logits = await decoder.next(queries, {}, pace.part(done, total, total));
    await pace.rest(total, total);
    return logits;
  }
}
