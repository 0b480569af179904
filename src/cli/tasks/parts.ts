/** Divides a file of text or examples into a training part and a test part. */
import { basename } from 'node:path';
import type { RunRecord } from '../record';

export interface Source<Data> {
  load(file: string): Promise<Data>;
  fingerprint(data: Data): string;
  holdOut(data: Data): [training: Data, test: Data];
  /** Starts the name of what `holdOut` keeps for the test. */
  heldOut: string;
}

export interface Parts<Data> {
  label: string;
  fingerprint: string;
  training: Data;
  test: Data;
  /** Names the test part, for the protocol. */
  tested: string;
}

export async function readParts<Data>(
  { file, data: { test: testFile } }: RunRecord,
  isTraining: (fingerprint: string) => boolean,
  source: Source<Data>,
): Promise<Parts<Data>> {
  if (file === undefined) throw new Error('A file is needed. Give its path after the command.');
  const all = await source.load(file);
  const [label, fingerprint] = [basename(file), source.fingerprint(all)];
  const whole = { label, fingerprint, training: all };
  if (!isTraining(fingerprint)) return { ...whole, test: all, tested: `all of ${label}` };
  if (testFile !== undefined)
    return { ...whole, test: await source.load(testFile), tested: `all of ${basename(testFile)}` };
  const [training, test] = source.holdOut(all);
  return { ...whole, training, test, tested: `${source.heldOut} of ${label}` };
}
