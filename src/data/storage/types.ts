/** A file that is read in parts, so that a header can be checked before anything large is allocated. */
export interface Source {
  /** For messages. */
  readonly path: string;
  readonly size: number;
  /** Fills `into` with the bytes from `offset` on. */
  read(into: Uint8Array, offset: number): Promise<void>;
}

/** Each file's contents, in pieces. */
export type Files = Map<string, Uint8Array[]>;

export interface Storage {
  /** Calls `use` with the file open, or gives undefined if it does not exist. */
  withFile<T>(folder: string, name: string, use: (source: Source) => Promise<T>): Promise<T | undefined>;
  /**
   * Writes the files and removes those named in `obsolete`. Whenever it is interrupted, `withFile` afterwards sees
   * either all the old files or all the new ones.
   */
  commit(folder: string, files: Files, obsolete: readonly string[]): Promise<void>;
  /** The names in a folder, 'file' for a file, or undefined if nothing is there or that cannot be told. */
  look(path: string): Promise<string[] | 'file' | undefined>;
  /** A path that will lead to the same place from anywhere, if there is one. */
  lasting(path: string): string | undefined;
  /** A file's folder and its name, as `withFile` takes them. */
  parted(path: string): [folder: string, name: string];
  joined(folder: string, name: string): string;
}
