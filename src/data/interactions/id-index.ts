import { parseDigits } from '../table/values';
import { Catalogue } from './catalogue';

/** A Map holds no more. */
const MAX_IDS = 2 ** 24;
/** Ids that are plain numbers below this are looked up by position, which is several times faster than hashing. */
const MAX_NUMBER = 2 ** 22;

/** Numbers ids in order of first appearance. */
export class IdIndex {
  private readonly ids: string[] = [];
  private readonly byText = new Map<string, number>();
  /** One more than the index, so that 0 means none. */
  private byNumber = new Int32Array();

  /** @param role What the ids stand for, in the plural. */
  constructor(private readonly role: string) {}

  of(id: string): number {
    // 007 is another id than 7.
    const number = id[0] === '0' ? Number.NaN : parseDigits(id);
    if (number < MAX_NUMBER) return this.ofNumber(id, number);
    const known = this.byText.get(id);
    if (known !== undefined) return known;
    // A substring keeps alive the text that it was cut from, so the ids would hold the whole file. This copies it.
    const copy = ` ${id}`.slice(1);
    const index = this.add(copy);
    this.byText.set(copy, index);
    return index;
  }

  catalogue(): Catalogue {
    return new Catalogue(this.ids);
  }

  private ofNumber(id: string, number: number): number {
    if (number >= this.byNumber.length) {
      const larger = new Int32Array(2 * number);
      larger.set(this.byNumber);
      this.byNumber = larger;
    }
    this.byNumber[number] ||= this.add(id) + 1;
    return this.byNumber[number] - 1;
  }

  private add(id: string): number {
    if (this.ids.length === MAX_IDS) throw new Error(`there are over ${MAX_IDS} ${this.role}. Use a part of the log.`);
    return this.ids.push(id) - 1;
  }
}
