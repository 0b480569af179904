/** What a path given to `loadModel` leads to. */
import { isLaterPart } from '../data/gguf/file';
import { storage } from '../data/storage/storage';
import { webStorage } from '../data/storage/web';

/** The GGUF file that `path` is, or that is the only model in that folder. */
export async function ggufAt(path: string): Promise<string | undefined> {
  const names = await storage(path).look(path);
  if (!Array.isArray(names)) return names || /\.gguf$/i.test(path) ? path : undefined;
  if (names.some((name) => name.endsWith('.safetensors'))) return undefined;
  // An mmproj file holds the vision half of a model, and macOS leaves a "._" file beside each one that it copies.
  const models = names.filter((name) => /\.gguf$/i.test(name) && !/^(mmproj|\._)/.test(name) && !isLaterPart(name));
  if (models.length > 1) throw new Error(`${path} holds several models. Give the path of one: ${models.join(', ')}.`);
  return models[0] && storage(path).joined(path, models[0]);
}

/** What to do about a path that is not a model's folder, where its form suggests something. */
export async function adviceOn(path: string): Promise<string> {
  const { look, joined } = storage(path);
  const snapshots = joined(path, 'snapshots');
  const names = await look(snapshots);
  if (Array.isArray(names) && names.length > 0)
    return ` In Hugging Face's cache, give a snapshot, such as ${joined(snapshots, names[0])}.`;
  if (await look(path)) return '';
  const isName = /^\w[\w.-]*\/[\w.-]+$/.test(path);
  const download = ` Nothing is downloaded: for a model on Hugging Face, run "hf download ${path} --local-dir FOLDER" first.`;
  return ` The path does not exist.${isName ? download : ''}`;
}

/** Whether a path that a file in `folder` names may be opened unasked. It must not lead to another server or storage. */
export function mayLeadTo(folder: string, path: string): boolean {
  if (storage(folder) !== storage(path)) return false;
  const originOf = (one: string) => new URL(one, globalThis.location?.href).origin;
  return storage(path) !== webStorage || originOf(folder) === originOf(path);
}
