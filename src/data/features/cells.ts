/** The values that a column of text cells stands for: numbers, lists or plain text. */
import { isMissing, parseNumber } from '../table/values';
import type { FeatureKind } from './item-features';

const LISTS = /tags|genres|categories|keywords|labels|attributes|topics/i;
const QUOTED_OR_BARE = /"((?:[^"\\]|\\.)*)"|'((?:[^'\\]|\\.)*)'|([^\s,[\]{}"'](?:[^,[\]{}]*[^\s,[\]{}])?)/g;

const isBracketed = (cell: string) => /^\[.*\]$|^\{[^:]*\}$/s.test(cell);

/** As JSON, Python, NumPy or PostgreSQL write a list. Nested lists are flattened. */
function entriesOf(cell: string): (string | number)[] {
  const bare = cell.split(/[\s,[\]{}]+/).filter(Boolean);
  if (bare.every((entry) => Number.isFinite(Number(entry)))) return bare.map(Number);
  return Array.from(
    cell.matchAll(QUOTED_OR_BARE),
    ([, double, single, plain]) => plain ?? (double ?? single).replace(/\\(.)/g, '$1'),
  );
}

function separatorOf(name: string, cells: readonly string[], kind?: FeatureKind): RegExp | undefined {
  if (kind === 'vector' || /_seq$/.test(name)) return /[\s,;|]+/;
  const isListed = kind === 'tags' || LISTS.test(name);
  const isUsual = (mark: string) =>
    cells.filter((cell) => cell.includes(mark)).length > (isListed ? 0 : cells.length / 10);
  const mark = (isListed ? ['|', ';', ','] : ['|']).find(isUsual);
  return mark === undefined ? undefined : new RegExp(`\\s*[${mark}]\\s*`);
}

/** @param kind What the user said that the column holds. */
export function valuesOf(name: string, cells: readonly (string | undefined)[], kind?: FeatureKind) {
  const given = cells.filter((cell): cell is string => cell !== undefined && !isMissing(cell));
  const numberIn = (cell: string) => parseNumber(cell.replace(/^\p{Sc}\s*|\s*\p{Sc}$/u, ''));
  const isNumeric = kind
    ? kind === 'number'
    : given.every((cell) => !Number.isNaN(numberIn(cell)) && !/^0\d/.test(cell));
  const separator = kind === 'category' ? undefined : separatorOf(name, given, kind);
  const holdsLists = kind !== 'category' && given.filter(isBracketed).length > given.length / 2;
  return cells.map((cell) => {
    if (cell === undefined || isMissing(cell)) return undefined;
    if (isNumeric) return Number.isNaN(numberIn(cell)) ? cell : numberIn(cell);
    if (holdsLists && isBracketed(cell)) return entriesOf(cell) as string[] | number[];
    const entries = separator && cell.split(separator).filter(Boolean);
    return entries && (kind === 'vector' || /float_seq$/.test(name)) ? entries.map(Number) : (entries ?? cell);
  });
}
