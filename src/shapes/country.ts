// With no zod, so that the status page can use it.

const LETTERS = [...'ABCDEFGHIJKLMNOPQRSTUVWXYZ']
const NICKNAMES = {
  usa: 'US',
  america: 'US',
  uk: 'GB',
  britain: 'GB',
  greatbritain: 'GB',
  holland: 'NL',
  turkey: 'TR',
  hongkong: 'HK',
  czechrepublic: 'CZ',
}

const plain = (name: string): string =>
  name
    .normalize('NFD')
    .toLowerCase()
    .replace(/^the |\band\b|[^a-z]/g, '')

let codes: Map<string, string> | undefined

/** By code and by English name. A withdrawn code such as DD has the name of its successor, and is left out. */
function allCodes(): Map<string, string> {
  const names = new Intl.DisplayNames('en', { type: 'region', fallback: 'none' })
  const current = LETTERS.flatMap((first) => LETTERS.map((second) => first + second)).filter(
    (code) => names.of(code) && new Intl.Locale(`und-${code}`).region === code,
  )
  const pairs = current.flatMap((code): [string, string][] => [
    [plain(code), code],
    [plain(names.of(code) as string), code],
  ])
  return new Map([...pairs, ...Object.entries(NICKNAMES)])
}

/** The ISO 3166-1 code for a country's code or English name. */
export function readCountry(text: string): string | undefined {
  codes ??= allCodes()
  return codes.get(plain(text.trim()))
}
