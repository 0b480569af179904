import { describeLaws } from '../../support/laws';

describeLaws({ type: 'lisa', variant: 'soft', preset: 'paper', books: 2, codewords: 3 });
