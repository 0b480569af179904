/** The `post_processor` of a tokenizer.json: the tokens that go around a text, or a pair of them. */

import { integer } from '../options';
import * as v from '../valibot';
import { damaged, fields, sequence, typeOf, unsupported } from './schema';

/** Fixed ids or one of the two texts, and the segment that they belong to. */
export type PairPart = { segment: number } & ({ ids: number[] } | { text: 0 | 1 });

/** The ids put before and after the text. */
export interface Template {
  before: number[];
  after: number[];
  /** Absent if the file does not say how two texts are joined. */
  pair?: PairPart[];
}

function spelledOut(path: string, given: unknown): Template {
  const named = v.object({ id: v.string(), type_id: v.nullish(integer(0), 0) });
  const items = v.array(v.union([v.object({ SpecialToken: named }), v.object({ Sequence: named })]));
  const special_tokens = v.record(v.string(), v.object({ ids: v.array(integer(0)) }));
  const config = fields(path, { single: items, pair: v.nullish(items), special_tokens }, given);
  const isListed = (name: string) => Object.hasOwn(config.special_tokens, name);
  const partOf = (item: (typeof config.single)[number]): PairPart => {
    if ('Sequence' in item) return { text: item.Sequence.id === 'B' ? 1 : 0, segment: item.Sequence.type_id };
    const { id: name, type_id: segment } = item.SpecialToken;
    if (!isListed(name)) throw damaged(`${path}.special_tokens does not list "${name}"`);
    return { ids: config.special_tokens[name].ids, segment };
  };
  const sides: number[][] = [[]];
  for (const part of config.single.map(partOf)) {
    if ('text' in part) sides.push([]);
    else sides[sides.length - 1].push(...part.ids);
  }
  if (sides.length !== 2) throw unsupported(`a ${path}.single with ${sides.length - 1} texts`, 'Name the text once.');
  // A faulty template for pairs must not keep single texts from being read.
  const isWhole =
    config.pair?.every((item) => 'Sequence' in item || isListed(item.SpecialToken.id)) &&
    config.pair.filter((item) => 'Sequence' in item).length === 2;
  return { before: sides[0], after: sides[1], pair: isWhole ? config.pair?.map(partOf) : undefined };
}

function layersOf(path: string, given: unknown): Template[] {
  const type = typeOf(path, given);
  switch (type) {
    case 'Sequence':
      return sequence(path, 'processors', given, layersOf);
    case 'ByteLevel':
      return [];
    case 'TemplateProcessing':
      return [spelledOut(path, given)];
    case 'BertProcessing':
    case 'RobertaProcessing': {
      const token = v.tuple([v.string(), integer(0)]);
      const { cls, sep } = fields(path, { cls: token, sep: token }, given);
      const [before, after, segment] = [[cls[1]], [sep[1]], type === 'BertProcessing' ? 1 : 0];
      const pair: PairPart[] = [
        { ids: before, segment: 0 },
        { text: 0, segment: 0 },
        { ids: type === 'BertProcessing' ? after : [...after, ...after], segment: 0 },
        { text: 1, segment },
        { ids: after, segment },
      ];
      return [{ before, after, pair }];
    }
    default:
      throw unsupported(
        `the post-processor "${type}"`,
        'Use TemplateProcessing, BertProcessing, RobertaProcessing or ByteLevel.',
      );
  }
}

/** Reads the template. In a sequence, each processor wraps the result of the one before. */
export function createTemplate(given: unknown): Template {
  const layers = given == null ? [] : layersOf('post_processor', given);
  return {
    before: [...layers].reverse().flatMap((layer) => layer.before),
    after: layers.flatMap((layer) => layer.after),
    pair: layers.length === 1 ? layers[0].pair : undefined,
  };
}

/** Joins two texts in at most `maxLength` tokens. As in Transformers, the longer text is the first to lose its end. */
export function joinPair(pair: readonly PairPart[], texts: readonly number[][], maxLength: number) {
  const room = Math.max(0, maxLength - pair.reduce((sum, part) => sum + ('ids' in part ? part.ids.length : 0), 0));
  const shorter = texts[0].length > texts[1].length ? 1 : 0;
  const kept = Math.min(texts[shorter].length, Math.floor(room / 2));
  const parts = pair.map((part) =>
    'ids' in part ? part.ids : texts[part.text].slice(0, part.text === shorter ? kept : room - kept),
  );
  return { ids: parts.flat(), segments: parts.flatMap((ids, i) => ids.map(() => pair[i].segment)) };
}
