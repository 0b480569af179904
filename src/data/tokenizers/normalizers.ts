/** The `normalizer` of a tokenizer.json, as a list of rewrites. */
import * as v from '../valibot';
import { type Piece, type Rewrite, rewrite, substitute } from './piece';
import { fields, patternOf, sequence, typeOf, unsupported } from './schema';

// One character at a time, as in the reference implementation: a whole string would get the Greek final-sigma rule.
const lowercase: Rewrite = { pattern: /\p{Changes_When_Lowercased}/gu, replace: (letter) => letter.toLowerCase() };

// What can join the character before it: marks, Hangul jamo, half-width voicing signs and two Kirat Rai vowels.
const joining = String.raw`\p{M}\u1160-\u11ff\u3131-\u318e\uff9e-\uffdc\u{16d67}\u{16d68}`;
const cluster = new RegExp(`[^${joining}]?[${joining}]+|[^\\0-\\x7f]`, 'gu');
const unicodeForm = (form: string): Rewrite => ({ pattern: cluster, replace: (text) => text.normalize(form) });

/** The letter is matched with its marks, so that its offsets take them in. */
function stripMarks(category: 'M' | 'Mn'): Rewrite {
  const marks = new RegExp(`\\p{${category}}+`, 'u');
  return { pattern: new RegExp(`\\P{${category}}?${marks.source}`, 'gu'), replace: (text) => text.replace(marks, '') };
}

const ideograph =
  /[\u3400-\u4dbf\u4e00-\u9fff\uf900-\ufaff\u{20000}-\u{2a6df}\u{2a700}-\u{2b81f}\u{2b920}-\u{2ceaf}\u{2f800}-\u{2fa1f}]/gu;

function bertRules(path: string, given: unknown): Rewrite[] {
  const on = v.nullish(v.boolean(), true);
  const config = fields(
    path,
    { clean_text: on, handle_chinese_chars: on, lowercase: on, strip_accents: v.nullish(v.boolean()) },
    given,
  );
  const rules: Rewrite[] = [];
  if (config.clean_text) {
    rules.push(substitute(/(?![\t\n\r])[\p{Cc}\p{Cf}\p{Co}\p{Cs}\ufffd]/gu, ''));
    rules.push(substitute(/(?! )\p{White_Space}/gu, ' '));
  }
  if (config.handle_chinese_chars) rules.push({ pattern: ideograph, replace: (character) => ` ${character} ` });
  if (config.strip_accents ?? config.lowercase) rules.push(unicodeForm('NFD'), stripMarks('Mn'));
  if (config.lowercase) rules.push(lowercase);
  return rules;
}

function rulesOf(path: string, given: unknown): Rewrite[] {
  const type = typeOf(path, given);
  switch (type) {
    case 'Sequence':
      return sequence(path, 'normalizers', given, rulesOf);
    case 'BertNormalizer':
      return bertRules(path, given);
    case 'NFC':
    case 'NFD':
    case 'NFKC':
    case 'NFKD':
      return [unicodeForm(type)];
    case 'Lowercase':
      return [lowercase];
    case 'StripAccents':
      return [stripMarks('M')];
    case 'Prepend':
      return [substitute(/^(?!$)/g, fields(path, { prepend: v.string() }, given).prepend)];
    case 'Replace':
      return [substitute(patternOf(path, given), fields(path, { content: v.string() }, given).content)];
    case 'Strip': {
      const sides = fields(path, { strip_left: v.boolean(), strip_right: v.boolean() }, given);
      return [
        ...(sides.strip_left ? [substitute(/^\p{White_Space}+/gu, '')] : []),
        // The look-behind keeps a long run of spaces inside the text from taking quadratic time.
        ...(sides.strip_right ? [substitute(/(?<!\p{White_Space})\p{White_Space}+$/gu, '')] : []),
      ];
    }
    default:
      throw unsupported(
        `the normalizer "${type}"`,
        'Use BertNormalizer, NFC, NFD, NFKC, NFKD, Lowercase, StripAccents, Prepend, Replace or Strip.',
      );
  }
}

/** Builds the function that normalizes a piece of text. */
export function createNormalizer(given: unknown): (piece: Piece) => Piece {
  const rules = given == null ? [] : rulesOf('normalizer', given);
  return (piece) => rules.reduce(rewrite, piece);
}
