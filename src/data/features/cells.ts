/** The values that a column of text cells stands for: numbers, lists or plain text. */
import { describe } from '../options';
import { isMissing, parseNumber } from '../table/values';
import { type FeatureKind, isMostlyNumbers } from './item-features';

const LISTS = /tags|genres|categories|keywords|labels|attributes|topics/i;
const QUOTED_OR_BARE = /"((?:[^"\\]|\\.)*)"|'((?:[^'\\]|\\.)*)'|([^\s,[\]{}"'](?:[^,[\]{}]*[^\s,[\]{}])?)/g;

const NAMES_A_LIST = new RegExp(`(?:${LISTS.source}|_seq)$`, 'i');
/** What stands in a column of numbers for none. */
const NO_NUMBER = /^(?:[+-]?(?:inf(?:inity)?|∞)|[-–—?]+)$/i;
/** Its mark may group thousands or begin a fraction. */
const TWO_WAYS = /^[+-]?[1-9]\d{0,2}([.,])\d{3}$/;

type DecimalMark = '.' | ',';
type Column = readonly (string | undefined)[];

const withoutCurrency = (cell: string) => cell.replace(/^\p{Sc}\s*|\s*\p{Sc}$/u, '');
const isBracketed = (cell: string) => /^\[.*\]$|^\{[^:]*\}$/s.test(cell);
const filled = (cells: Column) => cells.filter((cell): cell is string => cell !== undefined && !isMissing(cell));

/** The numerals of a column of numbers, without currency signs. Undefined for any other column. */
function numeralsOf(name: string, cells: Column, kind?: FeatureKind): string[] | undefined {
  if (kind && kind !== 'number') return undefined;
  const numerals = filled(cells).flatMap((cell) => (NO_NUMBER.test(cell) ? [] : withoutCurrency(cell)));
  if (kind) return numerals;
  const separator = NAMES_A_LIST.test(name) ? /[|;,\s]/ : /\|/;
  const isCodeOrList = (cell: string) => /^0\d/.test(cell) || separator.test(cell) || isBracketed(cell);
  if (numerals.length === 0 || numerals.some(isCodeOrList)) return undefined;
  const numbers = numerals.filter((cell) => TWO_WAYS.test(cell) || !Number.isNaN(parseNumber(cell)));
  return isMostlyNumbers(name, numbers.length, numerals.length) ? numbers : undefined;
}

/** The decimal mark, if the numbers that can be read in one way only agree on it. */
function markOf(numerals: readonly string[]): DecimalMark | undefined {
  const marks = new Set<DecimalMark>();
  for (const numeral of numerals) {
    const last = /[.,](?=[^.,]*$)/.exec(numeral);
    if (!last || TWO_WAYS.test(numeral) || Number.isNaN(parseNumber(numeral))) continue;
    const groups = numeral.indexOf(last[0]) < last.index;
    marks.add((last[0] === '.') === groups ? ',' : '.');
  }
  return marks.size === 1 ? [...marks][0] : undefined;
}

/** The decimal mark of a table's columns of numbers, if they agree on one. */
export const decimalMarkOf = (columns: readonly { name: string; cells: Column }[]) =>
  markOf(columns.flatMap(({ name, cells }) => numeralsOf(name, cells) ?? []));

/** The cell itself, if it holds no number. */
function numberIn(name: string, cell: string, decimal?: DecimalMark): number | string | undefined {
  if (NO_NUMBER.test(cell)) return undefined;
  const numeral = withoutCurrency(cell);
  const mark = TWO_WAYS.exec(numeral)?.[1];
  if (mark === undefined) return Number.isNaN(parseNumber(numeral)) ? cell : parseNumber(numeral);
  if (mark === ',' && !decimal && numeral === cell)
    throw new Error(
      `the comma of ${describe(cell)} in ${describe(name)} may group thousands or begin a fraction. Write the column as plain numbers, or set "columns".`,
    );
  return Number(numeral.replace(mark, mark === (decimal ?? '.') ? '.' : ''));
}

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

/**
 * @param kind What the user said that the column holds.
 * @param usualMark For a column whose own numbers do not show their decimal mark.
 */
export function valuesOf(name: string, cells: Column, kind?: FeatureKind, usualMark?: DecimalMark) {
  const given = filled(cells);
  const numerals = numeralsOf(name, cells, kind);
  const decimal = numerals && (markOf(numerals) ?? usualMark);
  const separator = kind === 'category' ? undefined : separatorOf(name, given, kind);
  const holdsLists = kind !== 'category' && given.filter(isBracketed).length > given.length / 2;
  return cells.map((cell) => {
    if (cell === undefined || isMissing(cell)) return undefined;
    if (numerals) return numberIn(name, cell, decimal);
    if (holdsLists && isBracketed(cell)) return entriesOf(cell) as string[] | number[];
    const entries = separator && cell.split(separator).filter(Boolean);
    return entries && (kind === 'vector' || /float_seq$/.test(name)) ? entries.map(Number) : (entries ?? cell);
  });
}
