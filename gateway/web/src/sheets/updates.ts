// Applying the gateway's updates.

import * as Y from "yjs";
import { REMOTE } from "./model";

const STRING = 119;
const LARGE_BYTES = 64 << 10;

/** A call to the browser's decoder costs microseconds, and a sheet has a string for each row. So it makes one call. */
class BulkDecoder extends Y.UpdateDecoderV1 {
  private readonly letters = new TextDecoder("latin1").decode(this.restDecoder.arr);

  override readAny(): unknown {
    const [reader, { arr: bytes, pos: before }] = [this.restDecoder, this.restDecoder];
    if (bytes[reader.pos++] === STRING) {
      const end = this.readLen() + reader.pos;
      let at = reader.pos;
      while (at < end && bytes[at] < 0x80) at++;
      if (at === end) return this.letters.slice(reader.pos, (reader.pos = end));
    }
    reader.pos = before;
    return super.readAny();
  }
}

export function receive(doc: Y.Doc, update: Uint8Array): void {
  Y.applyUpdateV2(doc, update, REMOTE, update.length < LARGE_BYTES ? Y.UpdateDecoderV1 : BulkDecoder);
}
