const UNITS = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
const DATES = new Intl.DateTimeFormat(undefined, { dateStyle: "medium", timeStyle: "short" });

export function size(bytes: number): string {
  const power = Math.max(0, Math.floor(Math.log2(bytes || 1) / 10));
  return `${(bytes / 1024 ** power).toFixed(power ? 1 : 0)} ${UNITS[power]}`;
}

export function date(seconds: number): string {
  const time = new Date(seconds * 1000);
  return isNaN(time.getTime()) ? "" : DATES.format(time);
}

export function count(number: number, thing: string): string {
  return `${number.toLocaleString()} ${thing}${number === 1 ? "" : "s"}`;
}

export function reason(error: unknown): string {
  const text = error instanceof Error ? error.message : String(error);
  return text.charAt(0).toUpperCase() + text.slice(1);
}
