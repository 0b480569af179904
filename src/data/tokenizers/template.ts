/** The `post_processor` of a tokenizer.json: the tokens that go around a single text. */

import { integer } from '../options';
import * as v from '../valibot';
import { damaged, fields, sequence, typeOf, unsupported } from './schema';

/** The ids put before and after the text. */
export interface Template {
  before: number[];
  after: number[];
}

function spelledOut(path: string, given: unknown): Template {
  const named = v.object({ id: v.string() });
  const config = fields(
    path,
    {
      single: v.array(v.union([v.object({ SpecialToken: named }), v.object({ Sequence: named })])),
      special_tokens: v.record(v.string(), v.object({ ids: v.array(integer(0)) })),
    },
    given,
  );
  const sides: number[][] = [[]];
  for (const item of config.single) {
    if ('Sequence' in item) {
      sides.push([]);
      continue;
    }
    const name = item.SpecialToken.id;
    if (!Object.hasOwn(config.special_tokens, name)) throw damaged(`${path}.special_tokens does not list "${name}"`);
    sides[sides.length - 1].push(...config.special_tokens[name].ids);
  }
  if (sides.length !== 2) throw unsupported(`a ${path}.single with ${sides.length - 1} texts`, 'Name the text once.');
  return { before: sides[0], after: sides[1] };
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
      return [{ before: [cls[1]], after: [sep[1]] }];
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
  };
}
