// The published types bring in Node's, which clash with the browser's.
declare module "papaparse" {
  const Papa: {
    parse<Row>(text: string, options: { delimiter: string }): { data: Row[]; errors: unknown[] };
    unparse(rows: string[][], options: { delimiter: string; escapeFormulae: RegExp }): string;
  };
  export default Papa;
}
