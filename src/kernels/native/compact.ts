/** The storage behind `../compact.ts`. native/packed/matrix.h describes the panels. */
import { type Packed, packedBytes } from '../../data/packed/formats';
import type { Addon } from './addon';

export interface Panels extends Packed {
  rows: number;
  columns: number;
}
export type Compact = Panels | { halves: Uint16Array };

const panelRows = 16;

export const sizeOf = (compact: Compact) =>
  'halves' in compact ? compact.halves.length : compact.rows * compact.columns;

/** As the addon's `interleave` and `unpack` take a matrix. */
export const matrixArguments = ({ bytes, format, rows, columns }: Panels) => ({
  matrix: bytes,
  matrixFormat: format,
  rows,
  columns,
});

/** In place, if the rows fill whole panels. */
export function toPanels(addon: Addon, { format, bytes }: Packed, [rows, columns]: number[]): Panels {
  const spare = (panelRows - (rows % panelRows)) % panelRows;
  const room = spare > 0 ? new Uint8Array(bytes.length + packedBytes(format, spare * columns)) : bytes;
  if (spare > 0) room.set(bytes);
  const panels = { format, bytes: room, rows, columns };
  addon.call('interleave', { ...matrixArguments(panels), back: false });
  return panels;
}

export function fromPanels(addon: Addon, panels: Panels): Packed {
  const [{ format }, bytes] = [panels, panels.bytes.slice()];
  addon.call('interleave', { ...matrixArguments({ ...panels, bytes }), back: true });
  return { format, bytes: bytes.subarray(0, packedBytes(format, sizeOf(panels))) };
}

export function widen(addon: Addon, compact: Compact, out: Float32Array): Float32Array {
  if ('halves' in compact) addon.call('widen', { ...compact, out });
  else addon.call('unpack', { ...matrixArguments(compact), out });
  return out;
}
