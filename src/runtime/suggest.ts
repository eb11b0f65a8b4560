function editDistance(a: string, b: string): number {
  let above = Array.from({ length: b.length + 1 }, (_, column) => column)
  for (const [line, letter] of [...a].entries()) {
    const row = [line + 1]
    for (let column = 0; column < b.length; column++) {
      const replace = (above[column] ?? 0) + (letter === b[column] ? 0 : 1)
      row.push(Math.min(replace, (above[column + 1] ?? 0) + 1, (row[column] ?? 0) + 1))
    }
    above = row
  }
  return above[b.length] ?? 0
}

/** Whether `typed` is `word` with a letter wrong, or two swapped. Among short words, that is most often another word. */
export function isSlipFor(typed: string, word: string): boolean {
  if (word.length < 5 || typed[0] !== word[0] || Math.abs(typed.length - word.length) > 2) return false
  const hasSameLetters = [...typed].sort().join() === [...word].sort().join()
  return editDistance(typed, word) <= (hasSameLetters || word.length > 7 ? 2 : 1)
}

/** What to tell someone who typed a name that is not among `choices`. */
export function suggest(typed: string, choices: readonly string[]): string {
  const distance = (choice: string): number => editDistance(typed.toLowerCase(), choice)
  const [closest] = choices.toSorted((a, b) => distance(a) - distance(b))
  return closest !== undefined && distance(closest) <= Math.max(2, closest.length / 4)
    ? `did you mean ${closest}?`
    : `choose from ${choices.join(', ')}`
}
