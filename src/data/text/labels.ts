/** Checks labels, so that a gap or a second spelling does not become a class of its own. */
import { describe } from '../options';
import { isMissing, parseNumber } from '../table/values';
import type { RawExample } from './columns';

const isNumber = (label: string) => !Number.isNaN(parseNumber(label.normalize('NFKC')));

/** Data frames write the class 1 as 1.0 or 1e0. Other numbers stay as they are, since 01 and 1.10 may be codes. */
function plainInteger(label: string): string {
  const narrow = label.normalize('NFKC');
  if (/^\d+$/.test(narrow)) return narrow;
  const value = parseNumber(narrow);
  return /[.,]\d|e[+-]/i.test(narrow) && Number.isSafeInteger(value) ? String(value) : label;
}

/** What the spellings of one class share. Case tells single letters apart. */
function classOf(label: string): string {
  const bare = label.normalize('NFKC').replace(/(?<=\p{L})\.$/u, '');
  return bare.length > 1 ? bare.toLowerCase() : bare;
}

/**
 * The label of each example, with every class in its most frequent spelling.
 * @throws If an example has no label, or the last one is a spreadsheet's total.
 */
export function checkedLabels(source: string, examples: RawExample[]): string[] {
  const counts = new Map<string, number>();
  for (const { label } of examples) counts.set(label, (counts.get(label) ?? 0) + 1);

  // "NA" and "None" can be classes, so they count as gaps only where the other labels are numbers.
  const numeric = [...counts.keys()].every((label) => isMissing(label) || isNumber(label));
  const gap = examples.find(({ label }) => label === '' || (numeric && isMissing(label)));
  if (gap) throw new Error(`${source}, ${gap.place}: ${describe(gap.text)} has no label. Add one, or remove the row.`);
  const last = examples[examples.length - 1];
  if (numeric && counts.get(last.label) === 1 && /^(?:(?:grand )?total|sum):?$/i.test(last.text)) {
    throw new Error(
      `${source}, ${last.place}: ${describe(last.text)} looks like a total, not an example. Remove the row.`,
    );
  }

  const byClass = new Map<string, string>();
  const bySpelling = new Map<string, string>();
  for (const [label] of [...counts].sort((a, b) => b[1] - a[1])) {
    const plain = plainInteger(label);
    const chosen = byClass.get(classOf(plain)) ?? plain;
    byClass.set(classOf(plain), chosen);
    bySpelling.set(label, chosen);
  }
  return examples.map(({ label }) => bySpelling.get(label) ?? label);
}
