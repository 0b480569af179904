/** Prompts that mix text with ready-made embeddings, such as the frames of a video. */

import { instance, modality as modalityId, parseOptions } from '../../data/options';
import { isRecord } from '../../data/storage/storage';
import * as v from '../../data/valibot';
import * as tf from '../../kernels/tf';
import type { Inserts } from '../../models/inserts';
import { Shapes } from '../../ops/check';
import type { TextInput, TextModel } from './text-model';

/** A stretch of one modality, a whole number below 16. Generated tokens have modality 0. */
export type Segment =
  | { tokens: TextInput /** Default 0. */; modality?: number }
  | {
      /** [length, dim], read in place of rows of the token table. It stays the caller's. */
      embeddings: tf.Tensor;
      /** Default 1. */
      modality?: number;
    };

export interface MixedInput {
  /** Only the first, if it is text, gets the tokenizer's special tokens. */
  segments: readonly Segment[];
}

const segmentEntries = {
  tokens: v.optional(instance<TextInput>(() => true, '')),
  embeddings: v.optional(instance<tf.Tensor>((value) => value instanceof tf.Tensor, 'a tensor [length, dim]')),
  modality: v.optional(modalityId()),
};

const isMixed = (input: unknown): input is MixedInput => isRecord(input) && 'segments' in input;

/** Encodes the inputs of one call, and collects what their ids past the vocabulary stand for. */
export class MixedEncoder {
  private readonly entries = { tokens: [] as number[], rows: [] as number[], modalities: [] as number[] };
  private readonly tensors: tf.Tensor[] = [];
  private rowCount = 0;

  constructor(private readonly model: TextModel) {}

  /** Whether any id so far is more than a plain token. */
  get mixed(): boolean {
    return this.entries.tokens.length > 0;
  }

  encode(input: TextInput | MixedInput): Int32Array {
    if (!isMixed(input)) return this.model.encode(input);
    const { segments } = parseOptions('A mixed input', { segments: v.array(v.unknown(), 'an array') }, input);
    return Int32Array.from(segments.flatMap((segment, index) => this.idsOf(segment, index)));
  }

  /** Undefined unless `mixed`. The embeddings are a new tensor, which belongs to the caller. */
  inserts(): Inserts | undefined {
    if (!this.mixed) return undefined;
    const { tokens, rows, modalities } = this.entries;
    return {
      tokens: Int32Array.from(tokens),
      rows: Int32Array.from(rows),
      modalities: Int32Array.from(modalities),
      embeddings: this.tensors.length > 0 ? tf.concat(this.tensors) : undefined,
    };
  }

  private idsOf(segment: unknown, index: number): number[] {
    const where = `Segment ${index}`;
    const { tokens, embeddings, modality = embeddings ? 1 : 0 } = parseOptions(where, segmentEntries, segment);
    if (tokens !== undefined && !embeddings) {
      const ids = [...this.model.encode(tokens, index === 0)];
      return modality === 0 ? ids : ids.map((id) => this.add(id, -1, modality));
    }
    if (tokens !== undefined || !embeddings) throw new Error(`${where} needs either "tokens" or "embeddings".`);
    if (embeddings.isDisposed) throw new Error(`${where}: its embeddings are disposed. Keep them until the call ends.`);
    new Shapes(where).check('embeddings', embeddings, ['length', this.model.config.dim]).nonEmpty();
    this.tensors.push(embeddings);
    return Array.from({ length: embeddings.shape[0] }, () => this.add(-1, this.rowCount++, modality));
  }

  private add(token: number, row: number, modality: number): number {
    this.entries.rows.push(row);
    this.entries.modalities.push(modality);
    return this.model.vocabularySize + this.entries.tokens.push(token) - 1;
  }
}
