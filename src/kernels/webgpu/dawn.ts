/** WebGPU in Node, through the optional `webgpu` package. */
import { existsSync, readdirSync } from 'node:fs';
import { messageOf } from '../../data/options';

/** Kept for good: Dawn shuts down, under its devices, when this object is collected. */
let instance: GPU | undefined;

export async function dawnGpu(): Promise<GPU> {
  // Named so that no bundler looks for it.
  const name = ['web', 'gpu'].join('');
  const opening: Promise<{ create(flags: string[]): GPU; globals: object }> = import(
    /* webpackIgnore: true */ /* @vite-ignore */ name
  );
  const { create, globals } = await opening.catch((cause) => {
    const missing = String(cause?.code).endsWith('MODULE_NOT_FOUND');
    const reason = missing ? 'is not installed. Run `npm install webgpu`' : `did not load (${messageOf(cause)})`;
    throw new Error(`the "webgpu" package ${reason}`, { cause });
  });
  Object.assign(globalThis, globals);
  // Dawn then clears workgroup memory with a loop of its own. SwiftShader compiles that several times faster.
  instance ??= create(['disable-dawn-features=use_vulkan_zero_initialize_workgroup_memory_extension']);
  return instance;
}

function list(folder: string): string[] {
  try {
    return readdirSync(folder);
  } catch {
    return [];
  }
}

/** On Linux, Dawn prints warnings that cannot be silenced unless there is both a GPU and a Vulkan driver. */
export function mayHaveGpu(): boolean {
  if (process.platform !== 'linux') return true;
  const device =
    list('/dev/dri').some((name) => name.startsWith('renderD')) || ['/dev/nvidiactl', '/dev/dxg'].some(existsSync);
  const { VK_DRIVER_FILES, VK_ICD_FILENAMES, XDG_DATA_DIRS = '' } = process.env;
  const roots = ['/etc', '/usr/share', '/usr/local/share', ...XDG_DATA_DIRS.split(':')];
  return (
    device &&
    (Boolean(VK_DRIVER_FILES || VK_ICD_FILENAMES) || roots.some((root) => list(`${root}/vulkan/icd.d`).length > 0))
  );
}
