/** The checks for the options that all readers share. */

import { flag, instance } from '../options';
import * as v from '../valibot';

export const COLUMN = 'a column name or a position from 0';
export const isColumn = (value: unknown) =>
  typeof value === 'string' || (Number.isInteger(value) && Number(value) >= 0);
const isDelimiter = (value: unknown) => typeof value === 'string' && /^[^"\r\n]+$/.test(value);

export const columnOption = v.optional(instance<string | number>(isColumn, COLUMN));
export const encodingOption = v.optional(v.string('the name of an encoding'));

export const tableOptions = {
  header: v.optional(flag()),
  delimiter: v.optional(instance<string>(isDelimiter, 'text without quotes or line ends, such as ";"')),
  encoding: encodingOption,
};
