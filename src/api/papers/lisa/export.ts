/** The folder of a compressed LISA recommender. docs/methods/lisa.md describes the format. */

import { Hash } from '../../../data/hash';
import { Catalogue } from '../../../data/interactions/catalogue';
import { describe, integer } from '../../../data/options';
import { packCodes, packedBytes, unpackCodes } from '../../../data/storage/lisa';
import { decodeSafetensors, encodeSafetensors, type HostTensors } from '../../../data/storage/safetensors';
import { encodeJson, isRecord, readJson, storage } from '../../../data/storage/storage';
import * as v from '../../../data/valibot';
import { onFirstRank } from '../../../training/ranks/world';
import { readUsage, type Usage, usageEntries } from '../../recommend/usage';

export interface ItemCodes {
  books: number;
  codewords: number;
  /** [items · books] */
  codes: Int32Array;
}

/** A LISA recommender without its embeddings. */
export interface Compressed extends Usage {
  kind: string;
  options: Record<string, unknown>;
  items: Catalogue;
  /** The codes of histories, and for Mini those of targets too. */
  tables: ItemCodes[];
  weights: HostTensors;
}

const [format, version] = ['longspan-lisa', 1];
const [manifestFile, booksFile, codesFile, restFile] = [
  'lisa.json',
  'books.safetensors',
  'codes.bin',
  'network.safetensors',
];

const tableSchema = v.object({ books: integer(), codewords: v.pipe(integer(2), v.maxValue(2 ** 16)) });
const manifestSchema = v.object({
  kind: v.picklist(['SASRec', 'BERT4Rec']),
  options: v.custom<Record<string, unknown>>(isRecord),
  tables: v.pipe(v.array(tableSchema), v.minLength(1), v.maxLength(2)),
  fingerprint: v.string(),
  items: v.unknown(),
  ...usageEntries,
});

const isManifest = (json: unknown): json is Record<string, unknown> => isRecord(json) && json.format === format;

/** Changes with any option, id, code or weight. */
export function fingerprintOf({ options, items, tables, weights }: Compressed): string {
  const hash = new Hash().text(JSON.stringify([options, items.ids]));
  for (const { codes } of tables) hash.words(codes);
  for (const [name, { values }] of [...weights].sort(([a], [b]) => (a < b ? -1 : 1))) hash.text(name).floats(values);
  return hash.hex();
}

function requirePath(folder: string): void {
  if (typeof folder !== 'string' || folder === '')
    throw new Error(`LISARecommender: expected the path of a folder, but got ${describe(folder)}.`);
}

export async function writeCompressed(folder: string, model: Compressed): Promise<void> {
  requirePath(folder);
  if (!isManifest(await readJson(folder, manifestFile).catch(() => undefined))) {
    for (const name of [manifestFile, booksFile, codesFile, restFile]) {
      if (await storage(folder).withFile(folder, name, async () => true))
        throw new Error(`${folder} holds a ${name} that is not part of a LISA export. Choose another folder.`);
    }
  }
  const { tables, weights, ...description } = model;
  const manifest = {
    format,
    version,
    tables: tables.map(({ books, codewords }) => ({ books, codewords })),
    fingerprint: fingerprintOf(model),
    ...description,
  };
  const tensors = (books: boolean) =>
    encodeSafetensors(new Map([...weights].filter(([name]) => name.endsWith('.codewords') === books)));
  const files = new Map([
    [manifestFile, encodeJson(manifestFile, manifest)],
    [booksFile, tensors(true)],
    [codesFile, tables.map(({ codes, codewords }) => packCodes(codes, codewords))],
    [restFile, tensors(false)],
  ]);
  await onFirstRank('saving a model', () => storage(folder).commit(folder, files, []));
}

export async function readCompressed(folder: string): Promise<Compressed> {
  requirePath(folder);
  const json = await readJson(folder, manifestFile);
  if (!isManifest(json))
    throw new Error(`${folder} holds no LISA export. Open a checkpoint with loadModel, then use LISARecommender.from.`);
  if (json.version !== version) {
    throw new Error(
      `${folder} has LISA export format ${describe(json.version)}, and this longspan reads format ${version}. Upgrade longspan.`,
    );
  }
  const damaged = (problem: string) =>
    new Error(`The export in ${folder} is damaged: ${problem}. Restore it from a copy.`);
  const parsed = v.safeParse(manifestSchema, json);
  if (!parsed.success) throw damaged(`${manifestFile} is malformed at "${v.getDotPath(parsed.issues[0])}"`);
  const { fingerprint, ...manifest } = parsed.output;
  const items = Catalogue.fromJSON(manifest.items);
  if (!readUsage(manifest, items.size)) throw damaged('its counts or retired items do not match its items');

  // BERT4Rec has its mask token after the items.
  const rows = items.size + Number(manifest.kind === 'BERT4Rec');
  const sizes = manifest.tables.map(({ books, codewords }) => packedBytes(rows * books, codewords));
  const tables = await storage(folder).withFile(folder, codesFile, async (source) => {
    const expected = sizes.reduce((a, b) => a + b);
    if (source.size !== expected) throw damaged(`${codesFile} has ${source.size} bytes instead of ${expected}`);
    const bytes = new Uint8Array(expected);
    await source.read(bytes, 0);
    return manifest.tables.map((table, i) => ({
      ...table,
      codes: unpackCodes(bytes.subarray(i > 0 ? sizes[0] : 0), rows * table.books, table.codewords),
    }));
  });
  if (!tables) throw damaged(`it lacks ${codesFile}`);
  const weights: HostTensors = new Map();
  for (const file of [booksFile, restFile]) {
    const tensors = await storage(folder).withFile(folder, file, decodeSafetensors);
    if (!tensors) throw damaged(`it lacks ${file}`);
    for (const [name, tensor] of tensors) weights.set(name, tensor);
  }
  const model = { ...manifest, items, tables, weights };
  if (fingerprintOf(model) !== fingerprint) throw damaged('its contents are not those that were saved');
  return model;
}
