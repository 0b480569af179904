/** HTML in which every value is text unless it is marked as markup already. */
export class Markup {
  constructor(readonly source: string) {}
}

export type Content = Markup | string | number | undefined | false | readonly Content[];

function render(content: Content): string {
  if (content instanceof Markup) return content.source;
  if (Array.isArray(content)) return content.map(render).join('');
  if (content === undefined || content === false) return '';
  return String(content).replace(/[&<>"']/g, (character) => `&#${character.charCodeAt(0)};`);
}

export const html = (parts: TemplateStringsArray, ...values: Content[]) =>
  new Markup(parts.reduce((source, part, i) => source + render(values[i - 1]) + part));

export interface Column<Row> {
  title: string;
  cell(row: Row): Content;
  /** Aligned to the right. */
  numeric?: boolean;
}

export function table<Row>(columns: Column<Row>[], rows: readonly Row[], isChosen?: (row: Row) => boolean): Markup {
  const align = ({ numeric }: Column<Row>) => numeric && html` class="number"`;
  const line = (row: Row) => {
    const cells = columns.map((column) => html`<td${align(column)}>${column.cell(row)}</td>`);
    return html`<tr${isChosen?.(row) && html` class="chosen"`}>${cells}</tr>\n`;
  };
  const head = columns.map((column) => html`<th${align(column)}>${column.title}</th>`);
  return html`<div class="scroll"><table><thead><tr>${head}</tr></thead><tbody>\n${rows.map(line)}</tbody></table></div>\n`;
}

/** Whole numbers in full, and others to `digits` significant digits. */
export const formatNumber = (value: number, digits = 4) =>
  value.toLocaleString(
    'en',
    Math.abs(value) >= 10 ** digits || Number.isInteger(value)
      ? { maximumFractionDigits: 0 }
      : { minimumSignificantDigits: digits, maximumSignificantDigits: digits },
  );

export const formatFixed = (value: number, decimals: number, signDisplay: 'auto' | 'exceptZero' = 'auto') =>
  value
    .toLocaleString('en', { minimumFractionDigits: decimals, maximumFractionDigits: decimals, signDisplay })
    .replace('-', '−');
