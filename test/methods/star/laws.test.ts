import { describeLaws } from '../../support/laws';

describeLaws({ type: 'star', blockSize: 4, anchorSize: 2, contextLength: 17 });
