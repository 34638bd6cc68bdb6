// Files as real programs write them. `dfs sheet cat` and the grid read each alike, and an edit changes only its cell.

import { expect, test } from "@playwright/test";
import { readFileSync, truncateSync } from "node:fs";
import { insert } from "../../src/sheets/edits";
import { User, cat, mounted, put, trimmed, until } from "./peer";

const utf8 = (text) => Buffer.from(text);
const utf16 = (text) => Buffer.from(text, "utf16le");
const utf16be = (text) => utf16(text).swap16();
/** Each character is one byte. */
const raw = (text) => Buffer.from(text, "latin1");
const rows = (text) => text.split("/").map((row) => (row ? row.split("¦") : []));

const [CITY, BEIJING, SHANGHAI, NAME] = [
  "\xb3\xc7\xca\xd0",
  "\xb1\xb1\xbe\xa9",
  "\xc9\xcf\xba\xa3",
  "\xc3\xfb\xb3\xc6",
];
const CAFES = rows("name¦price/café¦OLD/crème brûlée¦5 €");

/** The file's text, what it holds, and how it is encoded. The cell `OLD` gets edited. */
const FORMS = {
  commas: ["a,b\n1,OLD\n", rows("a¦b/1¦OLD")],
  semicolons: ["a;b\n1;OLD\n", rows("a¦b/1¦OLD")],
  "semicolons and decimal commas": ["a;b\n1,5;OLD\n2,25;1.234,5\n", rows("a¦b/1,5¦OLD/2,25¦1.234,5")],
  "semicolons and commas in prose": ["Lee, Ann;OLD\nRoy, Bo;2\n", rows("Lee, Ann¦OLD/Roy, Bo¦2")],
  "commas and semicolons in a list": ["id,tags,n\n1,x;y,OLD\n2,z;w,3\n", rows("id¦tags¦n/1¦x;y¦OLD/2¦z;w¦3")],
  "tabs in a .csv": ["a\tb\n1, 2\tOLD\n", rows("a¦b/1, 2¦OLD")],
  "tabs and stray quotes.tsv": ['a,b\tc\n"Best" one\tOLD\n', rows('a,b¦c/"Best" one¦OLD')],
  pipes: ["a|b\n1|OLD\n", rows("a¦b/1¦OLD")],
  "a line that names the delimiter": ["sep=;\r\na,b;c\r\n1,2;OLD\r\n", rows("a,b¦c/1,2¦OLD")],
  "one column": ["name\nOLD\n\nBo\n", rows("name/OLD//Bo")],
  "UTF-8": ["name,price\ncafé,OLD\ncrème brûlée,5 €\n", CAFES],
  "UTF-8 with a BOM": ['\ufeff"name",price\ncafé,OLD\ncrème brûlée,5 €\n', CAFES],
  "UTF-16": ["\ufeffname\tprice\r\ncafé\tOLD\r\ncrème brûlée\t5 €\r\n", CAFES, utf16],
  "UTF-16, big end first": ["\ufeffa,b\n😀,OLD\n", rows("a¦b/😀¦OLD"), utf16be],
  "UTF-16 without a BOM": ["name,price\ncafé,OLD\ncrème brûlée,5 €\n", CAFES, utf16],
  "Windows-1252": ["name;price\r\ncaf\xe9;OLD\r\ncr\xe8me br\xfbl\xe9e;5 \x80\r\n", CAFES, raw],
  GBK: [`${NAME},${CITY}\n${BEIJING},OLD\n${SHANGHAI},\xa2\xe3\n`, rows("名称¦城市/北京¦OLD/上海¦€"), raw],
  CRLF: ["a,b\r\n1,OLD\r\n", rows("a¦b/1¦OLD")],
  "mixed line breaks, and none at the end": ["a,b\r1,2\r\n3,4\n5,OLD", rows("a¦b/1¦2/3¦4/5¦OLD")],
  "quoted line breaks": ['a,b\r\n"x\r\ny\nz",OLD\r\n"say ""hi"", 5",\r\n', rows('a¦b/x\r\ny\nz¦OLD/say "hi", 5¦')],
  "every cell quoted": ['"a";"b"\n"1,5";"OLD"\n', rows("a¦b/1,5¦OLD")],
  "ragged rows": ["a,b,c\n1\n2,OLD\n3,4,5,6\n", rows("a¦b¦c/1/2¦OLD/3¦4¦5¦6")],
  "empty rows": ["\na,b\n\n,\n1,OLD\n\n\n", rows("/a¦b//¦/1¦OLD//")],
  "a title": ["Stock\n\na,b\n1,OLD\n2,3\n", rows("Stock//a¦b/1¦OLD/2¦3")],
  "a title with a comma, over semicolons": [
    "Stock, March\na;b\n1,5;OLD\n2,5;3\n",
    rows("Stock, March/a¦b/1,5¦OLD/2,5¦3"),
  ],
  "zeros, dates, spaces and what looks like a formula": [
    '007,2024-01-02,1e3, x ,"1.50"\n=1+1,@a,+49 30,OLD,12345678901234567890\n',
    rows("007¦2024-01-02¦1e3¦ x ¦1.50/=1+1¦@a¦+49 30¦OLD¦12345678901234567890"),
  ],
};

/** The bytes, the question, an answer, and what the file then holds. */
const UNCLEAR = {
  "two delimiters": [utf8("a,b;c\nd,e;f\n"), "delimiter", "semicolon", rows("a,b¦c/d,e¦f")],
  "one column of decimal commas": [utf8("price\n1,5\n2,25\n"), "delimiter", "semicolon", rows("price/1,5/2,25")],
  "commas in a .tsv": [utf8("a,b\n1,2\n"), "delimiter", "comma", rows("a¦b/1¦2")],
  "Cyrillic of one byte": [
    raw("a,b\n\xcc\xee\xf1\xea\xe2\xe0,\xe3\xee\xf0\xee\xe4\n"),
    "encoding",
    "windows-1251",
    rows("a¦b/Москва¦город"),
  ],
  "GBK that is also UTF-8": [raw("a,b\n\xd1\xa7\xcf\xb0,1\n"), "encoding", "GBK", rows("a¦b/学习¦1")],
};

const REFUSED = {
  "an unclosed quote": [utf8('a,b\n1,2\n3,"four\n5,6\n'), 422, "line 3: a quote opens a cell"],
  "text after a quote": [utf8('a,b\n"x"y,2\n'), 422, "line 2: a quoted cell goes on"],
  "a space before a quote": [utf8('a, b\n1, "x, y"\n'), 422, "line 2: a space comes before"],
  "UTF-8 with a line of Windows-1252": [
    Buffer.concat([utf8("é,ü\nñ,ö\n"), raw("caf\xe9,1\n")]),
    422,
    "line 3: there are bytes",
  ],
  "half a UTF-16 character": [utf16("\ufeffa,b\n1,2\n").subarray(0, -1), 422, "not UTF-16LE"],
  "a workbook": [raw("PK\x03\x04\x14\0\0\0"), 422, "workbook"],
  "over 2 million cells": [utf8(`${",".repeat(999)}\n`.repeat(2001)), 413, "2 million cells"],
};

let user;
let files = 0;
const file = (name, bytes) => put(`${user.home}/${files++}${name.endsWith(".tsv") ? ".tsv" : ".csv"}`, bytes);
test.beforeAll(async () => void (user = await User.add(`reader${test.info().workerIndex}`)));

for (const [name, [text, table, encode = utf8]] of Object.entries(FORMS))
  test(`a file with ${name} is read right, and keeps its bytes`, async () => {
    const path = file(name, encode(text));
    expect(cat(path)).toEqual(table);
    const peer = await user.open(path);
    expect(peer.rows).toEqual(trimmed(table));
    const row = table.findIndex((cells) => cells.includes("OLD"));
    peer.type(row, table[row].indexOf("OLD"), "new");
    await until(() => readFileSync(mounted(path), "latin1")).toBe(
      encode(text.replace("OLD", "new")).toString("latin1"),
    );
    peer.close();
  });

for (const [name, [bytes, about, answer, table]] of Object.entries(UNCLEAR))
  test(`a file is asked about once for ${name}`, async () => {
    const path = file(name, bytes);
    expect(() => cat(path)).toThrow(`say which with --${about}`);
    expect(cat(path, `--${about}`, answer)).toEqual(table);
    const { status, question } = await user.ask("GET", `/api/sheet${path}`);
    expect([status, question.about]).toEqual([409, about]);
    expect(question.options.map((option) => option.name)).toContain(answer);
    const peer = await user.open(path, `${about}=${answer}`);
    expect([peer.rows, cat(path)]).toEqual([table, table]);
    peer.close();
  });

for (const [name, [bytes, status, words]] of Object.entries(REFUSED))
  test(`a file is refused for ${name}`, async () => {
    const path = file(name, bytes);
    expect(() => cat(path)).toThrow(words);
    expect(await user.ask("GET", `/api/sheet${path}`)).toEqual({ status, error: expect.stringContaining(words) });
  });

test("a long file arrives whole, in any script", async () => {
  const table = Array.from({ length: 5000 }, (_, n) => [
    `${n}`,
    ["plain", "crème", "北京 😀"][n % 3].repeat(1 + (n % 50)),
  ]);
  const path = file("", table.map((row) => `${row.join(",")}\n`).join(""));
  const peer = await user.open(path);
  expect(JSON.stringify(peer.rows) === JSON.stringify(table)).toBe(true);
  peer.close();
});

test("a file over 50 MiB is refused by its size alone", async () => {
  const path = file("", "");
  truncateSync(mounted(path), 2 ** 40);
  expect(() => cat(path)).toThrow("50 MiB");
  expect((await user.ask("GET", `/api/sheet${path}`)).status).toBe(413);
});

test("new cells, rows and columns are written in the file's own manner", async () => {
  const path = file("", raw("Title\r\n\r\nname;price\r\ncaf\xe9 cr\xe8me;1,5\r\n"));
  const peer = await user.open(path);
  insert(peer.sheet, "columns", 1, 1);
  peer.type(4, 0, 'thé; "vert"').type(4, 1, "😀").type(4, 2, "2,5");
  const text = 'Title\r\n\r\nname;;price\r\ncafé crème;;1,5\r\n"thé; ""vert""";😀;2,5\r\n';
  await until(() => readFileSync(mounted(path), "latin1")).toBe(text.replace("😀", "?"));
  await until(() => peer.sheet.meta.get("misfit")).toBe("B5");
  peer.sheet.meta.set("wants-utf8", "1");
  await until(() => readFileSync(mounted(path), "utf8")).toBe(`\ufeff${text}`);
  await until(() => peer.sheet.meta.get("misfit")).toBeUndefined();
  peer.close();
});

test("an editor can have a file read in another way", async () => {
  const path = file("", "a,b;c\nd,e;f\n");
  const peer = await user.open(path, "delimiter=comma");
  expect((await user.ask("POST", `/api/sheet${path}`, { delimiter: "semicolon" })).status).toBe(204);
  await until(() => peer.rows).toEqual(rows("a,b¦c/d,e¦f"));
  expect(readFileSync(mounted(path), "utf8")).toBe("a,b;c\nd,e;f\n");
  peer.close();
});

test("an export turns no text into a formula", async () => {
  const path = file("", '=1+1,@a,-5,"+cmd|x", =2,plain\n');
  const exported = await (await user.send("GET", `/api/sheet-export${path}`)).text();
  expect(exported).toBe(`"'=1+1","'@a","-5","'+cmd|x","' =2","plain"\r\n`);
});
